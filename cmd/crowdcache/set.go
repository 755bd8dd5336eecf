package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// usualDrain is long enough for a load balancer that checks every second.
const usualDrain = 10 * time.Second

// setFlags are those of "peer" and "front" for a node that is one of several.
type setFlags struct {
	Announce []string       `group:"One of several nodes" placeholder:"MULTIADDR" help:"Where other nodes dial this one, if that is not where it listens or connects from. Repeatable."`
	Discover []hostPort     `group:"One of several nodes" placeholder:"NAME:PORT" help:"A DNS name for the other nodes' addresses, such as a headless service's, and their --admin port. Repeatable."`
	STUN     hostPort       `group:"One of several nodes" name:"stun" placeholder:"HOST:PORT" help:"Answer STUN on this UDP port. The default is the address at which browsers are served."`
	Drain    *time.Duration `group:"One of several nodes" placeholder:"TIME" help:"How long after SIGTERM the node goes on serving, while /readyz fails and its browsers move. The default is 10s with --trusted-proxy, or else 0s."`
	Grace    time.Duration  `group:"One of several nodes" default:"5s" placeholder:"TIME" help:"How long after that the responses in progress may take (default 5s)."`
}

func (f *setFlags) validateSet() error {
	for _, addr := range f.Announce {
		if _, err := p2p.ParseAnnounce(addr); err != nil {
			return fmt.Errorf("--announce: %q: %w", addr, err)
		}
	}
	if f.Grace < 0 || f.Drain != nil && *f.Drain < 0 {
		return errors.New("--drain and --grace cannot be negative; write a time such as 10s")
	}
	return nil
}

func (f *setFlags) configure(cfg *crowdcache.Config) {
	cfg.Announce = f.Announce
	cfg.Discover = names(f.Discover)
}

func names(addrs []hostPort) (all []string) {
	for _, addr := range addrs {
		all = append(all, string(addr))
	}
	return all
}

// drain returns when the peer may stop serving.
func (p *peerCmd) drain(ctx context.Context, peer *crowdcache.Peer, log *slog.Logger) {
	var span time.Duration
	switch {
	case p.Drain != nil:
		span = *p.Drain
	case p.TrustedProxy != nil:
		span = usualDrain
	}
	log.Info("stopping", "drain", span)
	peer.Drain(ctx, span)
}
