package crowd

import (
	"context"
	"net"
	"net/netip"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/crowd/browser"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// SendTo sends a crowd, in real time and over real sockets, to a node on loopback that stands in front of
// the content and has no certificate. Only the visitors' channels are modelled, and the node counts its own work.
func SendTo(ctx context.Context, cfg Config, content *Content, gateway netip.AddrPort, siteFile *site.Site) (*Figures, error) {
	shim, tag := frontShim(siteFile, content)
	world := &browser.World{
		Shim: shim,
		RTT:  cfg.RTT,
		Dial: func(ctx context.Context, from *memnet.Line, _ string) (net.Conn, error) {
			own := from.Addr().As4()
			own[0] = 127
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: own[:]}}
			return dialer.DialContext(ctx, "tcp", gateway.String())
		},
		HTTP1: true,
		STUN:  func() {},
		Right: func(url string, body [][]byte) bool { return content.right(url, tag, body) },
	}
	figures := newRun(cfg, content, world, func() totals { return totals{} }).send(ctx, func(int, int) {})
	return figures, ctx.Err()
}
