package crowdcache

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/crowdcache/crowdcache/internal/nethttp"
	"github.com/crowdcache/crowdcache/internal/policy"
)

// Handler returns a reverse proxy for an origin, which answers through the swarm
// as [Peer.Transport] does. A request for /a is one for the origin's URL followed
// by /a, and that is the URL that routes must match.
//
// It adds no X-Forwarded-For: a peer often runs on its visitor's own network,
// which is no business of the origin's.
func (p *Peer) Handler(origin *url.URL) http.Handler {
	proxy := &httputil.ReverseProxy{
		Transport: transport{p, p.verbatim},
		ErrorLog:  slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy has tidied these, and the origin is to get the
			// request as it came.
			for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values := r.In.Header[name]; values != nil {
					r.Out.Header[name] = values
				}
			}
			path, _, _ := strings.Cut(nethttp.Target(r.In.URL), "?")
			r.Out.Host, r.Out.URL = "", &url.URL{
				Scheme: origin.Scheme, Host: origin.Host,
				Path:     strings.TrimSuffix(origin.Path, "/") + r.In.URL.Path,
				RawPath:  strings.TrimSuffix(origin.EscapedPath(), "/") + path,
				RawQuery: r.In.URL.RawQuery, ForceQuery: r.In.URL.ForceQuery,
			}
			nethttp.Verbatim(r.Out.URL)
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			if _, ok := errors.AsType[requestError](err); ok {
				http.Error(w, err.Error(), http.StatusBadRequest)
				return
			}
			if r.Context().Err() == nil {
				p.log.Warn("the origin failed", "error", err)
			}
			w.Header().Set("Cache-Status", policy.Forwarded(policy.Unreachable).CacheStatus())
			http.Error(w, "crowdcache: the origin did not answer", http.StatusBadGateway)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(nethttp.Target(r.URL), "/") || r.Method == http.MethodConnect {
			http.Error(w, "crowdcache: this is a gateway to one origin; ask for a path", http.StatusBadRequest)
			return
		}
		w.Header()["Content-Type"] = nil // If the origin names none, net/http must not guess.
		proxy.ServeHTTP(w, r)
	})
}
