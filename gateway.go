package crowdcache

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// Handler returns a reverse proxy for an origin, which answers through the swarm
// as [Peer.Transport] does. A request for /a is one for the origin's URL followed
// by /a, and that is the URL that routes must match.
//
// It adds no X-Forwarded-For: a peer often runs on its visitor's own network,
// which is no business of the origin's.
func (p *Peer) Handler(origin *url.URL) http.Handler {
	buffers := new(bufferPool)
	proxy := &httputil.ReverseProxy{
		BufferPool: buffers,
		Transport:  transport{p, p.verbatim},
		// A body of no stated length is flushed at once. This is for one that has a
		// length, and is slow.
		FlushInterval: 20 * time.Millisecond,
		ErrorLog:      slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy has tidied these, and the origin is to get the
			// request as it came.
			for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values := r.In.Header[name]; values != nil {
					r.Out.Header[name] = values
				}
			}
			r.Out.Host, r.Out.URL = "", behind(origin, r.In.URL)
			if hops, limited := maxForwards(r.In); limited {
				r.Out.Header.Set("Max-Forwards", strconv.FormatUint(hops-1, 10))
			}
			if policy.Unsafe(r.In.Method) {
				r.Out = r.Out.WithContext(context.WithValue(r.Out.Context(), aliasKey{}, func(u *url.URL) *url.URL {
					if strings.EqualFold(u.Host, r.In.Host) {
						return behind(origin, u)
					}
					return u
				}))
			}
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			if _, ok := errors.AsType[requestError](err); ok {
				http.Error(w, err.Error(), http.StatusBadRequest)
				return
			}
			reason := failure(err)
			w.Header().Set("Cache-Status", policy.Forwarded(reason).CacheStatus())
			if reason == policy.NoHome {
				http.Error(w, "crowdcache: the home node cannot be reached, and the origin has not had this request", http.StatusServiceUnavailable)
				return // The edge has logged that once.
			}
			if r.Context().Err() == nil {
				p.log.Warn("the origin failed", "error", err)
			}
			status := http.StatusBadGateway
			if late, ok := errors.AsType[net.Error](err); ok && late.Timeout() {
				status = http.StatusGatewayTimeout
			}
			http.Error(w, "crowdcache: the origin did not answer", status)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(nethttp.Target(r.URL), "/") || r.Method == http.MethodConnect {
			http.Error(w, "crowdcache: this is a gateway to one origin; ask for a path", http.StatusBadRequest)
			return
		}
		w = verbatimWriter{w, r.ProtoAtLeast(1, 1)}
		if hops, limited := maxForwards(r); limited && hops == 0 {
			http.Error(w, "crowdcache: this gateway answers nothing itself", http.StatusNotImplemented)
		} else if !p.serveHit(w, r, origin, buffers) {
			proxy.ServeHTTP(w, r)
		}
	})
}

// maxForwards returns how much further a request may go (RFC 9110, section 7.6.2).
func maxForwards(r *http.Request) (hops uint64, limited bool) {
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return 0, false
	}
	hops, err := strconv.ParseUint(r.Header.Get("Max-Forwards"), 10, 64)
	return hops, err == nil
}

// A verbatimWriter keeps net/http from guessing a type that the origin did not name, and
// from sending an interim response to a client that knows of none.
type verbatimWriter struct {
	http.ResponseWriter
	takesInterim bool
}

func (w verbatimWriter) WriteHeader(status int) {
	if h := w.Header(); h["Content-Type"] == nil {
		h["Content-Type"] = nil
	}
	if status >= 200 || w.takesInterim {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w verbatimWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// behind returns the origin's URL for one at the gateway.
func behind(origin, u *url.URL) *url.URL {
	path, _, _ := strings.Cut(nethttp.Target(u), "?")
	out := &url.URL{
		Scheme: origin.Scheme, Host: origin.Host,
		Path:     strings.TrimSuffix(origin.Path, "/") + u.Path,
		RawPath:  strings.TrimSuffix(origin.EscapedPath(), "/") + path,
		RawQuery: u.RawQuery, ForceQuery: u.ForceQuery,
	}
	nethttp.Verbatim(out)
	return out
}
