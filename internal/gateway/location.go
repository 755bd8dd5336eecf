package gateway

import (
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// relocate changes the fields by which a response sends its client elsewhere, so that the client
// stays at the proxy. Copies keep the origin's own, as each peer has another address.
func (p *proxy) relocate(r *http.Request, h http.Header) {
	if p.Relocate == nil {
		return
	}
	for _, name := range []string{"Location", "Content-Location", "Refresh"} {
		if len(h[name]) != 1 {
			continue
		}
		before, reference := "", h[name][0]
		if name == "Refresh" { // such as "5; url=/next"
			at := strings.IndexByte(reference, '=') + 1
			before, reference = reference[:at], strings.Trim(reference[at:], ` "'`)
		}
		target, err := url.Parse(reference)
		if err != nil {
			continue
		}
		if moved, ok := p.Relocate(r, target); ok {
			h[name] = []string{before + moved}
		}
	}
}

// within returns a [ProxyConfig.Relocate] that turns a URL under an origin into its path at the proxy.
func within(origin *url.URL) func(*http.Request, *url.URL) (string, bool) {
	base := strings.TrimSuffix(origin.EscapedPath(), "/")
	return func(_ *http.Request, target *url.URL) (string, bool) {
		isRelative := target.Host == "" && !strings.HasPrefix(target.Path, "/")
		if isRelative || target.User != nil || !nethttp.SameOrigin(origin.ResolveReference(target), origin) {
			return "", false
		}
		rest, isUnder := strings.CutPrefix(nethttp.Target(target), base)
		switch {
		case !isUnder:
			return "", false
		case rest == "" || rest[0] == '?':
			rest = "/" + rest
		case rest[0] != '/':
			return "", false
		case strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, `/\`): // A client would take it for a host.
			rest = "/." + rest
		}
		if target.Fragment != "" {
			rest += "#" + target.EscapedFragment()
		}
		return rest, true
	}
}

// isMisdirected reports whether a request names a whole URL, as one to a proxy does, and that is
// neither the origin's nor the gateway's own.
func (p *proxy) isMisdirected(r *http.Request) bool {
	if r.URL.Host == "" || p.Origin == nil {
		return false
	}
	own, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if own != nil {
		_, port, _ := net.SplitHostPort(own.String())
		if r.URL.Host == own.String() || r.URL.Host == "localhost:"+port {
			return false
		}
	}
	isOrigin := nethttp.SameOrigin(r.URL, p.Origin) || p.Public && strings.EqualFold(r.URL.Host, p.Origin.Host)
	return !isOrigin || strings.Trim(p.Origin.Path, "/") != ""
}
