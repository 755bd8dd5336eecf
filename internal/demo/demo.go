// Package demo runs a small swarm on loopback, and shows who serves what.
package demo

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/task"
)

const visitors = 6

type page struct {
	kind, url string
	body      func(visitor string) string
}

// Run prints a row for each request, and fails if any body is wrong.
func Run(ctx context.Context, out io.Writer) (err error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	var originRequests atomic.Int64
	origin, api := httptest.NewUnstartedServer(nil), httptest.NewUnstartedServer(nil)
	defer origin.Close()
	defer api.Close()
	originURL, apiURL := "http://"+origin.Listener.Addr().String(), "http://"+api.Listener.Addr().String()
	site, err := crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "demo", "keys": [%q], "routes": [
		{"match": "%s/*", "ignoreParams": ["utm_*"]},
		{"match": "%s/*", "maxAge": 60}]}`, crowdcache.PublicKey(key), originURL, apiURL))
	if err != nil {
		return err
	}
	signed, err := crowdcache.Sign(site, key, http.HandlerFunc(serveSite))
	if err != nil {
		return err
	}
	for server, handler := range map[*httptest.Server]http.Handler{origin: signed, api: http.HandlerFunc(serveWeather)} {
		server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			originRequests.Add(1)
			handler.ServeHTTP(w, r)
		})
		server.Start()
	}

	var peers []*crowdcache.Peer
	defer func() {
		for _, p := range peers {
			err = errors.Join(err, p.Close())
		}
	}()
	for i := range 1 + visitors {
		cfg := crowdcache.Config{Site: site, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Key: key}
		if i > 0 {
			cfg.Key, cfg.Bootstrap = nil, peers[0].Status().Addrs
		}
		p, err := crowdcache.Join(cfg)
		if err != nil {
			return err
		}
		peers = append(peers, p)
	}
	for range 100 {
		if peers[0].Status().RoutingTable == visitors || !task.Sleep(ctx, 50*time.Millisecond) {
			break
		}
	}

	fmt.Fprintf(out, "The site, which signs its responses:  %s\nA third party, which a witness signs:  %s\n", originURL, apiURL)
	fmt.Fprintf(out, "%d visitors and the witness are libp2p peers on loopback, with no tracker.\n", visitors)
	pages := []page{
		{"static", originURL + "/photo", func(string) string { return photo() }},
		{"dynamic", originURL + "/search?q=comet&utm_source=VISITOR", func(string) string { return results("comet") }},
		{"third-party", apiURL + "/weather?city=oslo", func(string) string { return forecast("oslo") }},
		{"personal", originURL + "/cart", cart},
	}
	for _, page := range pages {
		fmt.Fprintf(out, "\n%s: %s\n", page.kind, page.url)
		before := originRequests.Load()
		for i, p := range peers[1:] {
			if err := visit(ctx, out, p, fmt.Sprint("visitor", i+1), page); err != nil {
				return err
			}
		}
		fmt.Fprintf(out, "  %d visits, %d at the origin\n", visitors, originRequests.Load()-before)
	}

	fmt.Fprintln(out, "\nUploaded to other peers:")
	for i, p := range peers {
		name := fmt.Sprint("visitor", i)
		if i == 0 {
			name = "witness"
		}
		fmt.Fprintf(out, "  %-9s %7s\n", name, humanize.Bytes(uint64(p.Status().UploadedBytes)))
	}
	return nil
}

func visit(ctx context.Context, out io.Writer, p *crowdcache.Peer, visitor string, page page) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.Replace(page.url, "VISITOR", visitor, 1), nil)
	if err != nil {
		return err
	}
	req.Header.Set("Cookie", "user="+visitor)
	resp, err := p.Transport().RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return err
	}
	if !bytes.Equal(body, []byte(page.body(visitor))) {
		return fmt.Errorf("%s got a wrong body for %s", visitor, page.url)
	}
	_, err = fmt.Fprintf(out, "  %-9s %7s  %s\n", visitor, humanize.Bytes(uint64(len(body))), resp.Header.Get("Cache-Status"))
	return err
}
