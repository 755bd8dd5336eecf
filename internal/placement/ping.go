package placement

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// A pong is what pinging a node has shown.
type pong struct {
	answered bool
	reply    *wire.Ping
	rtt      time.Duration
}

// pingAll times the round trip to each node but this one. Of several the least counts, as a
// queue only ever adds to one.
func pingAll(ctx context.Context, cfg *Config, nodes []wire.Contact, times int) []pong {
	pongs := make([]pong, len(nodes))
	var pings sync.WaitGroup
	for i, to := range nodes {
		if to.Node() != cfg.Self.ID() && !cfg.Reputation.Shunned(to.ID) {
			pings.Go(func() { pongs[i] = ping(ctx, cfg, to, times) })
		}
	}
	pings.Wait()
	return pongs
}

func ping(ctx context.Context, cfg *Config, to wire.Contact, times int) pong {
	// Dialling is no part of a round trip.
	if err := dial(ctx, cfg, to); err != nil {
		return pong{}
	}
	var best pong
	for range times {
		start := time.Now()
		reply, err := rpc.CallPromptly[*wire.Ping](ctx, cfg.Client, to, new(wire.Ping))
		if err != nil {
			break
		}
		if rtt := time.Since(start); !best.answered || rtt < best.rtt {
			best = pong{answered: true, reply: reply, rtt: rtt}
		}
	}
	return best
}

func dial(ctx context.Context, cfg *Config, to wire.Contact) error {
	info, err := contact.AddrInfo(to)
	if err != nil {
		return err
	}
	ctx, cancel := cfg.Client.WithTimeout(ctx)
	defer cancel()
	return cfg.Self.Host().Connect(ctx, info)
}
