// Package transfer moves chunks between peers: it downloads them, serves them, and hands
// them over to the nodes that are to keep them. Text travels compressed.
package transfer

import (
	"context"
	"errors"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/upload"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

const maxPlainNodes = 4096

// An Engine is the node's cache, as a transfer needs it.
type Engine interface {
	Site() *site.Site
	// Serve passes each chunk that a reader asks for to send, if the reader may have them.
	Serve(reader wire.PeerID, m *wire.RequestChunk, send func(f *fmd.FMD, index int, data []byte) error) error
	// Keep checks and stores a chunk that is handed over.
	Keep(*wire.HandoverChunk) error
}

// A Finder returns the nodes nearest to a position on the DHT.
type Finder interface {
	Nearest(ctx context.Context, target []byte) []wire.Contact
}

// Placement may name nodes to keep a route's chunks, in place of those nearest each chunk's CID.
type Placement interface {
	// Keepers returns up to most of the nodes that should have an object of a route.
	Keepers(route int, key digest.Key, most int) []wire.Contact
	// Takers returns the nodes to hand a chunk to.
	Takers(*wire.HandoverChunk) []wire.Contact
	// Silent is told of a taker that held a hand-over up.
	Silent(wire.PeerID)
	// HandedOver is told of each chunk that this node has taken.
	HandedOver(*wire.HandoverChunk)
	// Served is told that another node's reader has started on this node's copy.
	Served(digest.Key)
}

// Config is what a [Transfer] needs.
type Config struct {
	Self       *contact.Self
	Routing    *routing.Table
	Reputation *reputation.Table
	Client     rpc.Client
	Walker     *walk.Walker
	Upload     *upload.Limiter
	Finder     Finder
	Engine     Engine
	Placement  Placement
}

// A Transfer is safe for concurrent use.
type Transfer struct {
	cfg      Config
	deflated deflate.Cache
	// plainOnly has the nodes that did not understand a compressed hand-over.
	plainOnly *lru.Table[wire.PeerID, struct{}]
}

// New returns a Transfer, and registers its handlers.
func New(cfg Config, server *rpc.Server) *Transfer {
	t := &Transfer{cfg: cfg, plainOnly: lru.New[wire.PeerID, struct{}](maxPlainNodes)}
	rpc.Handle(server, t.Serve)
	rpc.Handle(server, t.handleHandover, rpc.Write)
	return t
}

// Serve answers a request for chunks from this node's store.
func (t *Transfer) Serve(ctx context.Context, reader wire.Contact, m *wire.RequestChunk, reply rpc.Reply) error {
	send := t.cfg.Upload.Send
	if m.Replica && !reader.Browser { // A new replica is what relieves a busy holder.
		send = t.cfg.Upload.SendFirst
	}
	err := t.cfg.Engine.Serve(reader.ID, m, func(f *fmd.FMD, index int, data []byte) error {
		return send(ctx, t.deflated.Reply(m, f, index, data), reply)
	})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && len(m.IDs) == 1 {
		// The reader may be walking toward the chunk's CID.
		refusal.Nearer = t.cfg.Routing.Nearer(m.IDs[0].CID(), reader.Node())
	}
	// This node's own browsers were counted when they looked the key up.
	if err == nil && m.First == 0 && reader.Node() != t.cfg.Self.ID() {
		t.cfg.Placement.Served(m.Key)
	}
	return err
}
