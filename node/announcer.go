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

	// Only run uses these. They are what the swarm was last told, and when.
	addrs []ma.Multiaddr
	at    wire.Point
	when  time.Time
}

func (a *announcer) siteChanged() { a.newSite.Store(true) }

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
		return
	}
	addrs, at := a.self.Host().Addrs(), a.self.At()
	newSite := a.newSite.Swap(false)
	moved := at != a.at || !slices.EqualFunc(addrs, a.addrs, ma.Multiaddr.Equal)
	if newSite || moved || time.Since(a.when) >= announceEvery {
		a.addrs, a.at, a.when = addrs, at, time.Now()
		a.announce(ctx)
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
	a.engine.Reannounce(ctx)
}
