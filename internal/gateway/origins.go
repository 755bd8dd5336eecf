package gateway

import (
	"net"
	"net/http"
	"net/url"

	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// Origins has a peer's ways to reach the origins.
type Origins struct {
	// Base is the configured round tripper, or else the default one.
	Base http.RoundTripper
	// Verbatim is Base, but asks for no compression of its own accord.
	Verbatim http.RoundTripper
	// Public is Base, but reaches only public addresses.
	Public *nethttp.Public
	// Gunzips is false if Base is known to leave bodies as they come.
	Gunzips bool

	loops *loopGuard
	// owned has the transports that were made here, and so are closed here.
	owned []*http.Transport
}

// NewOrigins builds on base, which may be nil, and which stays the caller's.
func NewOrigins(base http.RoundTripper) *Origins {
	o := &Origins{loops: newLoopGuard(), Gunzips: true}
	if base == nil {
		t := defaultTransport()
		o.owned = append(o.owned, t)
		base = t
	}
	o.Base = base
	o.Verbatim = base
	if standard, ok := base.(*http.Transport); ok {
		o.Gunzips = !standard.DisableCompression
		t := standard.Clone()
		t.DisableCompression = true
		o.owned = append(o.owned, t)
		o.Verbatim = t
	}
	o.Public = nethttp.NewPublic(base, net.DefaultResolver)
	o.Wrap(o.loops.wrap)
	return o
}

// Wrap puts a round tripper in front of Base and Verbatim. It must be called before they are used.
func (o *Origins) Wrap(wrap func(next http.RoundTripper) http.RoundTripper) {
	o.Base = wrap(o.Base)
	o.Verbatim = wrap(o.Verbatim)
}

// MarkLoops has the requests that are sent to a server marked, so that a proxy refuses one that comes back.
// A proxy does that for its own origin.
func (o *Origins) MarkLoops(server *url.URL) { o.loops.watch(server) }

// WrapFor is [Origins.Wrap] for the requests to one origin alone.
func (o *Origins) WrapFor(origin *url.URL, wrap func(next http.RoundTripper) http.RoundTripper) {
	o.Wrap(func(next http.RoundTripper) http.RoundTripper {
		wrapped := wrap(next)
		return nethttp.RoundTripFunc(func(r *http.Request) (*http.Response, error) {
			if nethttp.SameOrigin(r.URL, origin) {
				return wrapped.RoundTrip(r)
			}
			return next.RoundTrip(r)
		})
	})
}

// Close closes the idle connections, other than those of the caller's round tripper. It never fails.
func (o *Origins) Close() error {
	o.Public.CloseIdleConnections()
	for _, t := range o.owned {
		t.CloseIdleConnections()
	}
	return nil
}

// defaultTransport is [http.DefaultTransport] with a pool that suits a proxy.
func defaultTransport() *http.Transport {
	t := &http.Transport{Proxy: http.ProxyFromEnvironment}
	if standard, ok := http.DefaultTransport.(*http.Transport); ok {
		t = standard.Clone()
	}
	t.MaxIdleConnsPerHost = 64
	return t
}
