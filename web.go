package crowdcache

import (
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/swarm/machine"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/node"
)

// Web describes a peer's endpoint for browsers, which [Peer.WebHandler] serves.
type Web struct {
	// URL is where browsers reach the handler. If it is set, other nodes tell
	// their browsers of it.
	URL string
	// STUN, if not nil, is a UDP socket on the URL's host, at which browsers learn
	// their own address. The peer closes it.
	STUN net.PacketConn
}

func (w *Web) check() error {
	if w != nil && w.URL != "" {
		if _, err := digest.CanonicalURL(w.URL, nil); err != nil {
			return fmt.Errorf("the web URL %q: %w", w.URL, err)
		}
	}
	return nil
}

func (w *Web) describe() node.Web {
	if w == nil {
		return node.Web{}
	}
	described := node.Web{Serves: true, URL: strings.TrimSuffix(w.URL, "/")}
	if w.STUN != nil {
		if addr, ok := w.STUN.LocalAddr().(*net.UDPAddr); ok {
			described.STUNPort = addr.Port
		}
	}
	return described
}

// WebHandler serves browsers: the shim's files, and the WebSocket over which this
// peer acts for them in the swarm. Set [Config.Web] too, and serve it over HTTPS,
// as a secure page can reach nothing else.
func (p *Peer) WebHandler() http.Handler {
	endpoint := web.Handler(web.Config{
		Attach:   p.node.Attach,
		Addrs:    p.addrs,
		Health:   p.health,
		Memory:   machine.Memory(),
		Refusals: p.refusals,
	})
	return web.WithFingerprint(endpoint, func() []byte { return p.siteFile.Load().text })
}
