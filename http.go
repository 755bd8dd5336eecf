package crowdcache

import (
	"net/http"
	"net/netip"
	"net/url"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/forward"
)

// IntegrityHeader pins the body of a request's response, with a Subresource
// Integrity value such as "sha384-oqVu...". A pinned body needs no signature to
// be shared. If the origin's own body does not match, reading it fails with
// [ErrIntegrity]. The field is not sent on.
const IntegrityHeader = "Crowdcache-Integrity"

// ErrIntegrity reports a body that does not match its [IntegrityHeader].
var ErrIntegrity = policy.ErrIntegrity

// Transport returns a round tripper that answers through the swarm where the
// site's routes allow, and sends every other request to its origin untouched.
func (p *Peer) Transport() http.RoundTripper { return p.strong.Attach(p.gateway.Transport()) }

// Handler returns a reverse proxy for an origin, which answers through the swarm
// as [Peer.Transport] does. A request for /a is one for the origin's URL followed
// by /a, and that is the URL that routes must match.
//
// A redirect to the origin's own URL is changed into one to the proxy.
//
// It adds no X-Forwarded-For: a peer often runs on its visitor's own network,
// which is no business of the origin's.
func (p *Peer) Handler(origin *url.URL) http.Handler {
	return p.gateway.Proxy(gateway.ProxyConfig{Origin: origin})
}

// ProxyHandler returns a forward proxy, such as HTTP_PROXY names. What the site's routes name it
// answers as [Peer.Transport] does, and an http URL that has no route stands for the https one that has.
//
// Other requests pass through, and CONNECT is tunnelled untouched, but only for clients on this
// machine or in the allowed networks. The latter cannot reach this machine's loopback addresses.
func (p *Peer) ProxyHandler(allow ...netip.Prefix) http.Handler {
	return forward.New(forward.Config{Gateway: p.gateway, Site: p.site, Allow: allow, Tasks: p.tunnels, Log: p.cfg.Log})
}
