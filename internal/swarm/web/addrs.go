package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
)

// addrsPath lists a node's multiaddrs, one a line, for the nodes that know it by its URL.
const addrsPath = "/addrs"

// ServeAddrs returns the handler of that path.
func ServeAddrs(addrs func() []string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		w.Header().Set("Cache-Control", "no-store")
		_, _ = io.WriteString(w, strings.Join(addrs(), "\n")+"\n") // It fails only if the client has gone.
	}
}

// Addrs asks the node at a URL for its multiaddrs.
func Addrs(ctx context.Context, url string) ([]string, error) {
	return addrsBy(ctx, http.DefaultTransport, url)
}

func direct() http.RoundTripper { return &http.Transport{DisableKeepAlives: true} }

func addrsBy(ctx context.Context, transport http.RoundTripper, url string) ([]string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url+addrsPath, nil)
	if err != nil {
		return nil, err
	}
	req.Close = true
	resp, err := transport.RoundTrip(req) // It follows no redirect to another host.
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, errors.New(addrsPath + " gives " + resp.Status)
	}
	text, err := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
	return strings.Fields(string(text)), err
}
