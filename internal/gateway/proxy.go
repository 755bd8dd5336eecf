package gateway

import (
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

// A proxy serves one origin through the gateway.
type proxy struct {
	*Gateway
	origin  *url.URL
	reverse *httputil.ReverseProxy
	buffers bufferPool
}

// Proxy returns a reverse proxy for an origin. A request for /a is one for the origin's URL
// followed by /a.
func (g *Gateway) Proxy(origin *url.URL) http.Handler {
	p := &proxy{Gateway: g, origin: origin}
	p.reverse = &httputil.ReverseProxy{
		Rewrite:      p.rewrite,
		Transport:    transport{Gateway: g, origin: g.origins.Verbatim},
		BufferPool:   &p.buffers,
		ErrorHandler: p.serveError,
		ErrorLog:     slog.NewLogLogger(g.log.Handler(), slog.LevelWarn),
		// A body of no stated length is flushed at once. This is for one that has a
		// length, and is slow.
		FlushInterval: 20 * time.Millisecond,
	}
	return p
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !strings.HasPrefix(nethttp.Target(r.URL), "/") || r.Method == http.MethodConnect {
		http.Error(w, "crowdcache: this is a gateway to one origin; ask for a path", http.StatusBadRequest)
		return
	}
	w = verbatimWriter{ResponseWriter: w, takesInterim: r.ProtoAtLeast(1, 1)}
	if hops, limited := maxForwards(r); limited && hops == 0 {
		http.Error(w, "crowdcache: this gateway answers nothing itself", http.StatusNotImplemented)
		return
	}
	served := p.serveHit(w, r)
	if !served {
		p.reverse.ServeHTTP(w, r)
	}
}

// rewrite turns the client's request into one for the origin.
func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	// ReverseProxy has tidied these, and the origin is to get the request as it came.
	for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = values
		}
	}
	r.Out.Host = ""
	r.Out.URL = originURL(p.origin, r.In.URL)
	if hops, limited := maxForwards(r.In); limited {
		r.Out.Header.Set("Max-Forwards", strconv.FormatUint(hops-1, 10))
	}
	if policy.Unsafe(r.In.Method) {
		r.Out = r.Out.WithContext(withAlias(r.Out.Context(), alias{host: r.In.Host, origin: p.origin}))
	}
}

// serveError answers a request that the transport has failed.
func (p *proxy) serveError(w http.ResponseWriter, r *http.Request, err error) {
	if _, ok := errors.AsType[requestError](err); ok {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	w.Header().Set("Cache-Status", policy.Forwarded(failureReason(err)).CacheStatus())
	if unavailable, ok := errors.AsType[*UnavailableError](err); ok {
		http.Error(w, "crowdcache: "+unavailable.Message, http.StatusServiceUnavailable)
		return
	}
	if r.Context().Err() == nil {
		p.log.Warn("the origin failed", "error", err)
	}
	status := http.StatusBadGateway
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		status = http.StatusGatewayTimeout
	}
	http.Error(w, "crowdcache: the origin did not answer", status)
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

// originURL returns the origin's URL for one at the gateway.
func originURL(origin, u *url.URL) *url.URL {
	path, _, _ := strings.Cut(nethttp.Target(u), "?")
	out := &url.URL{
		Scheme:     origin.Scheme,
		Host:       origin.Host,
		Path:       strings.TrimSuffix(origin.Path, "/") + u.Path,
		RawPath:    strings.TrimSuffix(origin.EscapedPath(), "/") + path,
		RawQuery:   u.RawQuery,
		ForceQuery: u.ForceQuery,
	}
	nethttp.Verbatim(out)
	return out
}
