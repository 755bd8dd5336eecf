package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/url"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

// listenSTUN opens the UDP port of --stun, or else that of the endpoint which serves browsers. If that
// is the gateway it may return none, as the site must be served whatever else has the port.
func (p *peerCmd) listenSTUN(ctx context.Context, browsers *endpoint, log *slog.Logger) (net.PacketConn, error) {
	flag, addr := "stun", string(p.STUN)
	if addr == "" {
		flag, addr = browsers.flag, net.JoinHostPort(browsers.hostAndPort())
	}
	conn, err := new(net.ListenConfig).ListenPacket(ctx, "udp", addr)
	switch {
	case err == nil:
	case flag == "gateway":
		log.Warn("there is no STUN, so few visitors behind NATs will reach each other; free the gateway's UDP port, or give --stun", "error", err)
		return nil, nil
	default:
		return nil, fmt.Errorf("--%s: STUN: %w; choose a port that is free for UDP too", flag, err)
	}
	if p.TrustedProxy != nil && p.STUN == "" {
		log.Warn("a proxy passes no STUN, which visitors behind NATs need to reach each other; give --stun, such as :3478, and open that UDP port",
			"stun", conn.LocalAddr())
	}
	return conn, nil
}

// checkSTUN asks where browsers will, and logs if nothing answers.
func checkSTUN(ctx context.Context, w *crowdcache.Web, log *slog.Logger) {
	if w == nil || w.STUN == nil {
		return
	}
	public, err := url.Parse(w.URL)
	local, isUDP := w.STUN.LocalAddr().(*net.UDPAddr)
	if err != nil || public.Host == "" || !isUDP {
		return
	}
	if err := web.AskSTUN(ctx, public.Hostname(), local.Port); err != nil && ctx.Err() == nil {
		log.Warn("STUN does not answer this node at its public host; see that --stun is an address that browsers can reach",
			"host", public.Hostname(), "stun", local, "error", err)
	}
}
