package front

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// nobody is the client's address in a fetch that is for everybody. With none, an app would take the
// fetch for a local one, and might show it what only its administrator may see. RFC 5737 reserves it.
const nobody = "192.0.2.0"

// An upstream is the server behind a site's public URL.
type upstream struct{ site, server *url.URL }

// wrap returns a round tripper that sends a request for the site to the server, under the site's name.
// What it adds is the same for every visitor, so a shared fetch may have it.
func (u upstream) wrap(next http.RoundTripper) http.RoundTripper {
	return nethttp.RoundTripFunc(func(public *http.Request) (*http.Response, error) {
		r := public.Clone(public.Context())
		r.URL.Scheme = u.server.Scheme
		r.URL.Host = u.server.Host
		r.Host = u.site.Host
		r.Header.Set("X-Forwarded-Host", u.site.Host)
		r.Header.Set("X-Forwarded-Proto", u.site.Scheme)
		if r.Header["X-Forwarded-For"] == nil {
			setAddress(r.Header, nobody)
		}
		resp, err := next.RoundTrip(r)
		if err != nil {
			return nil, err
		}
		resp.Request = public
		u.publishLocation(resp.Header)
		return resp, nil
	})
}

// publishLocation mends a redirect from an app that knows only its own address.
func (u upstream) publishLocation(h http.Header) {
	location := h.Get("Location")
	target, err := url.Parse(location)
	if err != nil || !nethttp.SameOrigin(target, u.server) {
		return
	}
	_, rest, _ := strings.Cut(location, target.Host)
	h.Set("Location", u.site.Scheme+"://"+u.site.Host+rest)
}

// setClientAddress tells the app who the client is, and removes what the client has said of itself. The engine leaves
// the address out of a shared fetch, and repeats the request with it if the response proves personal.
func setClientAddress(r *httputil.ProxyRequest) {
	viaProxy := forwarded.ViaProxy(r.In)
	for name := range r.Out.Header {
		// CGI and its heirs read an underscore as a hyphen.
		spelling := strings.ToLower(strings.ReplaceAll(name, "_", "-"))
		isClaim := strings.HasPrefix(spelling, "x-forwarded-") || spelling == "x-real-ip"
		if isClaim && (!viaProxy || strings.Contains(name, "_")) {
			delete(r.Out.Header, name)
		}
	}
	if client := forwarded.Parse(r.In.RemoteAddr); client.IsValid() {
		setAddress(r.Out.Header, client.String())
	}
}

func setAddress(h http.Header, address string) {
	h.Set("X-Forwarded-For", address)
	h.Set("X-Real-Ip", address)
}
