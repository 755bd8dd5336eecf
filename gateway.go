package crowdcache

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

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
			if r.Context().Err() == nil {
				p.log.Warn("the origin failed", "error", err)
			}
			w.Header().Set("Cache-Status", policy.Forwarded(policy.Unreachable).CacheStatus())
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
		w.Header()["Content-Type"] = nil // If the origin names none, net/http must not guess.
		if !p.serveHit(w, r, origin, buffers) {
			proxy.ServeHTTP(w, r)
		}
	})
}

// serveHit answers a plain request from the peer's own copy, if it can. That is most
// of a gateway's work, and the proxy would double its cost.
func (p *Peer) serveHit(w http.ResponseWriter, r *http.Request, origin *url.URL, buffers *bufferPool) bool {
	connection := r.Header["Connection"]
	if r.Method != http.MethodGet || r.ContentLength != 0 || r.Header[IntegrityHeader] != nil ||
		len(connection) > 1 || len(connection) == 1 && !strings.EqualFold(connection[0], "keep-alive") {
		return false
	}
	req := nethttp.Request(r, absolute(behind(origin, r.URL)))
	dropEmptyAgent(req)
	answer, hit := p.node.Engine().Hit(r.Context(), req)
	if !hit {
		return false
	}
	resp, header := answer.Response, w.Header()
	defer resp.Body.Close()
	p.metrics.countRequest(req.URL, answer.Outcome)
	for name, values := range resp.Header {
		header[http.CanonicalHeaderKey(name)] = slices.Clone(values)
	}
	header["Cache-Status"] = append(header["Cache-Status"], answer.CacheStatus())
	w.WriteHeader(resp.Status)

	buffer := buffers.Get()
	defer buffers.Put(buffer)
	for rest := resp.Header.Length(); rest > 0; {
		// One long write costs far less than a write for each chunk.
		n, err := io.ReadFull(resp.Body, buffer[:min(rest, int64(len(buffer)))])
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		if _, err := w.Write(buffer[:n]); err != nil {
			break // The client has gone.
		}
		rest -= int64(n)
	}
	return true
}

type bufferPool struct{ pool sync.Pool }

type buffer [128 << 10]byte

func (b *bufferPool) Get() []byte {
	if recycled, ok := b.pool.Get().(*buffer); ok {
		return recycled[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(p []byte) { b.pool.Put((*buffer)(p)) }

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
