package node

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/purges"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
)

const (
	// announceEvery is well within the time after which the swarm forgets a holder.
	announceEvery = wire.HolderLifetime / 3
	// checkEvery is how often the announcer looks for a change.
	checkEvery = time.Second
	// In a swarm of up to fewNodes, each one that comes or goes is a change.
	fewNodes = 16
)

// An announcer keeps the swarm told of what a node holds, and that it is a witness or takes
// browsers. It does so on joining, on a change of address, coordinates or site file, and again
// before any of that is forgotten.
type announcer struct {
	self          *contact.Self
	routing       *routing.Table
	joined        <-chan struct{}
	engine        *engine.Engine
	purges        *purges.Spreader
	witness       *witness.Server
	placement     *placement.Placement
	browsers      *browsers.Hub
	takesBrowsers bool

	newSite atomic.Bool
	// started is closed when the first check has come as far as the purges.
	started   chan struct{}
	startOnce sync.Once

	// Only run uses these. They are what the swarm was last told, and when.
	addrs []ma.Multiaddr
	at    wire.Point
	when  time.Time
	// nodes is the size that the routing table had then.
	nodes int
}

func (a *announcer) siteChanged() { a.newSite.Store(true) }

func (a *announcer) markStarted() { a.startOnce.Do(func() { close(a.started) }) }

func (a *announcer) run(ctx context.Context) {
	select {
	case <-a.joined:
	case <-ctx.Done():
		return
	}
	for {
		a.check(ctx)
		if !task.Sleep(ctx, checkEvery) {
			return
		}
	}
}

func (a *announcer) check(ctx context.Context) {
	if a.routing.Size() == 0 {
		a.when = time.Time{}
		a.engine.CaughtUp() // There is nobody to hear of purges from.
		a.markStarted()
		return
	}
	addrs, at := a.self.Host().Addrs(), a.self.At()
	newSite := a.newSite.Swap(false)
	moved := at != a.at || !slices.EqualFunc(addrs, a.addrs, ma.Multiaddr.Equal)
	if newSite || moved || time.Since(a.when) >= announceEvery {
		a.addrs, a.at, a.when = addrs, at, time.Now()
		a.nodes = a.routing.Size()
		a.announce(ctx)
	}
	// Nodes that start together may have missed each other.
	if nodes := a.routing.Size(); a.takesBrowsers && nodes != a.nodes && nodes <= fewNodes {
		a.nodes = nodes
		a.browsers.Gossip(ctx)
	}
}

func (a *announcer) announce(ctx context.Context) {
	a.witness.RenewProof()
	var catchingUp sync.WaitGroup
	catchingUp.Go(func() { a.purges.CatchUp(ctx) })
	a.witness.Gossip(ctx)
	if a.takesBrowsers {
		a.browsers.Gossip(ctx)
	}
	a.placement.Locate() // The witnesses may be its landmarks.

	// The node must not offer what was purged while it was away.
	catchingUp.Wait()
	a.markStarted()
	a.engine.Reannounce(ctx)
}
