// Package node puts the engine on a libp2p swarm. It only assembles the parts, which are in
// internal/swarm and internal/placement, and starts and stops them.
//
// Its configuration takes internal types, so it cannot be used from outside this
// module. Programs use [github.com/crowdcache/crowdcache.Peer].
package node

import (
	"context"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/lookup"
	"github.com/crowdcache/crowdcache/internal/swarm/purges"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/transfer"
	"github.com/crowdcache/crowdcache/internal/swarm/upload"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
)

// A Node is safe for concurrent use. It has no state but its parts.
type Node struct {
	cfg    Config
	tasks  *task.Group
	engine *engine.Engine

	// What reaches other nodes.
	self       *contact.Self
	routing    *routing.Table
	joiner     *routing.Joiner
	reputation *reputation.Table
	server     *rpc.Server
	client     rpc.Client
	walker     *walk.Walker
	upload     *upload.Limiter
	notifiee   network.Notifiee

	// What it does with them.
	book      *purge.Book
	listings  *directory.Table
	lookup    *lookup.Lookup
	transfer  *transfer.Transfer
	witnesses *witness.Client
	purges    *purges.Spreader
	placement *placement.Placement
	browsers  *browsers.Hub
	announcer *announcer
}

// New returns a node that answers other peers. Its caller goes on to [Node.Join], and must close it.
func New(cfg Config) (*Node, error) {
	cfg.setDefaults()
	n := &Node{cfg: cfg, tasks: task.NewGroup()}
	if err := n.assemble(); err != nil {
		return nil, err
	}
	n.cfg.Table, n.cfg.Purges = nil, nil // The parts have them, and there may be many.

	n.notifiee = &network.NotifyBundle{
		ConnectedF: func(_ network.Network, c network.Conn) { n.reputation.HeardFrom(c.RemotePeer()) },
	}
	cfg.Host.Network().Notify(n.notifiee)
	cfg.Host.SetStreamHandler(wire.Protocol, n.server.ServeStream)
	return n, nil
}

// Join returns at once. From then on the node keeps itself in the swarm.
func (n *Node) Join() {
	n.tasks.Go(n.joiner.Run)
	n.tasks.Go(n.announcer.run)
	n.placement.Start()
	if n.cfg.Web.Serves {
		n.tasks.Go(n.browsers.WatchLoad)
	}
}

// Started is closed once the node has looked for the swarm, and has heard of the purges that it missed.
func (n *Node) Started() <-chan struct{} { return n.announcer.started }

// Meet joins through a node that was found on the local network.
func (n *Node) Meet(info peer.AddrInfo) {
	n.tasks.Go(func(ctx context.Context) { n.joiner.Meet(ctx, info) })
}

// Engine returns the engine that answers this node's own callers.
func (n *Node) Engine() *engine.Engine { return n.engine }

// Attach serves a browser until its connection ends, or the node is closed.
func (n *Node) Attach(conn link.Conn) { n.browsers.Attach(conn) }

// Browsers returns the hub to which they attach.
func (n *Node) Browsers() *browsers.Hub { return n.browsers }

// Purge signs a purge of each target. It returns once another node has taken them, or
// at once if this one is a swarm of its own.
func (n *Node) Purge(ctx context.Context, targets []digest.Key) error {
	return n.purges.Purge(ctx, n.cfg.Key, targets)
}

// SetSite replaces the site file with one of the same name, and the bootstrap nodes.
func (n *Node) SetSite(s *site.Site, bootstrap []peer.AddrInfo) {
	n.engine.SetSite(s)
	n.joiner.SetBootstrap(bootstrap)
	n.witnesses.Proofs.Prune(s)
	n.announcer.siteChanged()
	n.placement.SiteChanged()
}

// Role says what a connected peer is to this node.
func (n *Node) Role(id peer.ID) string {
	switch {
	case n.reputation.IsLiar(wire.PeerID(id)):
		return "shunned"
	case contact.Contains(n.witnesses.Proofs.Witnesses(), wire.PeerID(id)):
		return "witness"
	case contact.Contains(n.placement.Group(), wire.PeerID(id)):
		return "group"
	case n.routing.Has(id):
		return "node"
	}
	return "other"
}

// Stats is a node's state at one moment.
type Stats struct {
	RoutingTable int
	Witnesses    int
	Browsers     int
	Uploaded     int64 // bytes of chunks, as they were sent
	Zones        zone.View
	At           wire.Point
	Group        []wire.Contact
}

// Stats returns the node's present state.
func (n *Node) Stats() Stats {
	return Stats{
		RoutingTable: n.routing.Size(),
		Witnesses:    len(n.witnesses.Proofs.All()),
		Browsers:     n.browsers.Stats().Attached,
		Uploaded:     n.upload.Sent(),
		Zones:        n.placement.Zones(),
		At:           n.self.At(),
		Group:        n.placement.Group(),
	}
}

// Messages counts the requests received from other peers, the DHT's included and
// chunk transfers left out.
func (n *Node) Messages() int64 { return n.server.Requests() + n.routing.Requests() }

// Close stops the node, after waiting until ctx is done for what it has fetched
// to be published.
func (n *Node) Close(ctx context.Context) error {
	n.engine.Flush(ctx)
	n.cfg.Host.RemoveStreamHandler(wire.Protocol)
	n.cfg.Host.Network().StopNotify(n.notifiee)
	n.engine.Close()
	n.tasks.Close()
	n.purges.Save()
	return n.routing.Close()
}
