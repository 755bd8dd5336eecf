// Package placement puts copies near the readers that want them. It has four parts:
//
//   - The locator gives the node network coordinates and a zone (locator.go).
//   - The replicator counts demand in the zones, and takes and drops replicas (replicator.go).
//   - The grouper follows what the nearest nodes hold, so that they act as one cache (grouper.go).
//   - The sets are the nodes that the site file names for a route (sets.go).
//
// This package does their I/O. Their rules, which do none, are in the packages below it: coord, zone,
// demand and group. The rest of a node knows placement only through the small interfaces that
// [Placement] implements: lookup.Placement, transfer.Placement and store.Keeper.
package placement

import (
	"context"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// An Engine is the node's cache, as placement needs it.
type Engine interface {
	Site() *site.Site
	// Offer returns the FMD of a key's object if the node can serve that, or nil.
	Offer(digest.Key) *fmd.FMD
	// OfferToGroup is Offer for the nodes that have this one in their group.
	OfferToGroup(digest.Key) *fmd.FMD
	// Replicate takes a copy for other peers' sake, and Unreplicate drops it.
	Replicate(ctx context.Context, key digest.Key, route *site.Route) wire.Listing
	Unreplicate(ctx context.Context, key digest.Key)
}

// A Directory lists the node as a holder.
type Directory interface {
	// Announce lists it in the swarm.
	Announce(context.Context, wire.Listing)
	// ListHere lists it in its own part of the directory alone.
	ListHere(wire.Listing)
}

// Config is what a [Placement] needs.
type Config struct {
	Self       *contact.Self
	Routing    *routing.Table
	Reputation *reputation.Table
	Client     rpc.Client
	Store      *store.Store
	Tasks      *task.Group
	Origin     *TimedOrigin
	Engine     Engine
	Directory  Directory
	// Witnesses returns the witnesses that the node knows, which serve as landmarks.
	Witnesses func() []wire.Contact
	// Resolve returns who one of a route's nodes is.
	Resolve func(ctx context.Context, node string) (peer.AddrInfo, error)
	Log     *slog.Logger
	Warn    func(problem string, attrs ...any)
}

// A Placement is one node's. It is safe for concurrent use.
type Placement struct {
	cfg        Config
	locator    *locator
	replicator *replicator
	grouper    *grouper
	sets       *sets
}

// New returns a Placement, and registers its handlers.
func New(cfg Config, server *rpc.Server) *Placement {
	p := &Placement{cfg: cfg}
	p.locator = newLocator(&p.cfg, func() { p.replicator.ticking.Wake() })
	p.grouper = newGrouper(&p.cfg, p.locator)
	p.replicator = newReplicator(&p.cfg, p.locator, p.grouper.group.Keep)
	p.sets = newSets(&p.cfg)

	rpc.Handle(server, p.handlePing, rpc.NodesOnly)
	rpc.Handle(server, p.locator.handleZone, rpc.NodesOnly, rpc.Write)
	rpc.Handle(server, p.replicator.handleDemand, rpc.NodesOnly, rpc.Write)
	rpc.Handle(server, p.grouper.handleFollow, rpc.NodesOnly, rpc.Write)
	rpc.Handle(server, p.grouper.handleHoldings, rpc.NodesOnly, rpc.Write)
	return p
}

func (p *Placement) handlePing(_ context.Context, from wire.Contact, _ *wire.Ping, reply rpc.Reply) error {
	return reply(&wire.Ping{
		At:       p.locator.coordinatesFor(from),
		OriginUs: int(p.cfg.Origin.best().Microseconds()),
		Group:    p.Group(),
	})
}

// Start is called when the node starts to join.
func (p *Placement) Start() { p.sets.resolving.Wake() }

// SiteChanged is called when the site file has been replaced.
func (p *Placement) SiteChanged() {
	p.grouper.forming.Wake()
	p.sets.resolving.Wake()
}

// Locate is called when the landmarks may have changed.
func (p *Placement) Locate() { p.locator.locating.Wake() }

// Zones returns the node's zone and its neighbours.
func (p *Placement) Zones() zone.View { return p.locator.zones.View() }

// Group returns the nodes whose holdings this one follows.
func (p *Placement) Group() []wire.Contact { return p.grouper.group.Members() }
