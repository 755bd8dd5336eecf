package gateway

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// ProxyConfig describes a proxy.
type ProxyConfig struct {
	// Origin is what the proxy stands for. A request for /a is one for this URL followed by /a.
	// If it is nil, each request names a whole URL.
	Origin *url.URL
	// Public is set if the proxy is the origin's face to browsers. It then compresses the responses
	// that it only passes on as well, and takes care of links that work once.
	Public bool
	// Forwarded sets the headers that tell the origin who the client is. By default
	// the client's own go through.
	Forwarded func(r *httputil.ProxyRequest)
	// Relocate returns where a client is to go instead of a URL that a response sends it to, or false.
	// By default a proxy that is not public keeps its clients at itself.
	Relocate func(r *http.Request, target *url.URL) (string, bool)
}

// A proxy serves one origin through the gateway.
type proxy struct {
	*Gateway
	ProxyConfig
	reverse *httputil.ReverseProxy
	buffers bufferPool
	encoded *encode.Cache
	recent  *lru.Table[hitKey, *preparedHit]
}

// Proxy returns a reverse proxy.
func (g *Gateway) Proxy(cfg ProxyConfig) http.Handler {
	if cfg.Forwarded == nil {
		cfg.Forwarded = keepForwarded
	}
	if cfg.Origin != nil {
		g.origins.MarkLoops(cfg.Origin)
	}
	if cfg.Relocate == nil && !cfg.Public {
		cfg.Relocate = within(cfg.Origin)
	}
	p := &proxy{Gateway: g, ProxyConfig: cfg, encoded: encode.NewCache(), recent: lru.New[hitKey, *preparedHit](maxRecentHits)}
	t := transport{Gateway: g, origin: g.origins.Verbatim, finish: p.finish}
	if cfg.Public {
		t.seen = newSeenLinks()
	}
	p.reverse = &httputil.ReverseProxy{
		Rewrite:      p.rewrite,
		Transport:    t,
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
	const notAProxy = "crowdcache: this is a gateway to one origin; ask for a path, or for HTTP_PROXY start the peer with --proxy"
	if !strings.HasPrefix(nethttp.Target(r.URL), "/") || r.Method == http.MethodConnect {
		http.Error(w, notAProxy, http.StatusBadRequest)
		return
	}
	if p.isMisdirected(r) {
		http.Error(w, notAProxy, http.StatusMisdirectedRequest)
		return
	}
	w = verbatimWriter{ResponseWriter: w, takesInterim: r.ProtoAtLeast(1, 1)}
	if hops, limited := maxForwards(r); limited && hops == 0 {
		http.Error(w, "crowdcache: this gateway answers nothing itself", http.StatusNotImplemented)
		return
	}
	if p.origins.loops.hasPassed(r.Header) {
		http.Error(w, "crowdcache: this request has come back to the gateway that sent it; check its origin's address", http.StatusLoopDetected)
		return
	}
	if served := p.serveHit(w, r); served {
		return
	}
	if r.ContentLength != 0 {
		// The origin may start to answer during an upload, and net/http would then discard the rest.
		_ = http.NewResponseController(w).EnableFullDuplex() // It fails where there is no need.
	}
	p.reverse.ServeHTTP(w, r)
}

// finish suits a response to the proxy's client.
func (p *proxy) finish(r *http.Request, resp *http.Response, o policy.Outcome) {
	p.relocate(r, resp.Header)
	p.compress(r, resp, o)
}

// compress encodes a response as it passes, if it is text and the client takes a coding.
func (p *proxy) compress(r *http.Request, resp *http.Response, o policy.Outcome) {
	fromCache := o.Source != policy.FromOrigin || o.Reason.Shareable()
	if !fromCache && (!p.Public || mayBeUpdated(resp.Header)) {
		return
	}
	if coding := encode.Choose(r, resp.StatusCode, resp.Header, resp.ContentLength); coding != encode.Identity {
		encode.Stream(resp, coding)
	}
}

// mayBeUpdated reports whether a client may send a response's ETag back in If-Match, which a weak one never passes.
func mayBeUpdated(h http.Header) bool {
	isPagePart := slices.ContainsFunc([]string{"html", "css", "javascript", "svg", "font", "wasm"}, func(kind string) bool {
		return strings.Contains(h.Get("Content-Type"), kind)
	})
	return strings.HasPrefix(h.Get("Etag"), `"`) && !isPagePart
}

// keepForwarded restores what ReverseProxy has taken out, so that the origin gets the request as it came.
func keepForwarded(r *httputil.ProxyRequest) {
	for _, name := range forwarded.Fields() {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = values
		}
	}
}

// rewrite turns the client's request into one for the origin.
func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	p.Forwarded(r)
	r.Out.Host = ""
	r.Out.URL = originURL(p.Origin, r.In.URL)
	if hops, limited := maxForwards(r.In); limited {
		r.Out.Header.Set("Max-Forwards", strconv.FormatUint(hops-1, 10))
	}
	if policy.Unsafe(r.In.Method) && p.Origin != nil {
		r.Out = r.Out.WithContext(withAlias(r.Out.Context(), alias{host: r.In.Host, origin: p.Origin}))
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

// Describe returns a client's request to a proxy for origin, as the engine takes it.
func Describe(origin *url.URL, r *http.Request) *policy.Request {
	req := nethttp.Request(r, absolute(originURL(origin, r.URL)))
	dropEmptyAgent(req)
	return req
}

// originURL returns the origin's URL for one at the gateway.
func originURL(origin, u *url.URL) *url.URL {
	if origin == nil {
		origin = &url.URL{Scheme: u.Scheme, Host: u.Host}
	}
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
