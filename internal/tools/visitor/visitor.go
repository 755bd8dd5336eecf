// Package visitor models a browser's place in the swarm, for the emulator and tests. It
// attaches to a node, which walks the DHT for it, and it trades chunks with other browsers
// directly. It asks for each object by itself, and not for whole pages.
package visitor

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// A Platform is what a browser does for its visitor. Its methods are called
// concurrently.
type Platform interface {
	engine.Origin

	Now() time.Time
	Warn(error)
	Count(policy.Source, int64)

	// Dial opens a WebSocket to the node at a URL.
	Dial(ctx context.Context, url string) (link.Conn, error)
	// Attached is told of each node attached to, and with "" of each loss of one.
	Attached(url string, stunPort int)

	// Direct reports whether the visitor allows, and the browser has, WebRTC.
	Direct() bool
	// Connect opens a data channel to a browser, by way of [Visitor.Signal].
	Connect(ctx context.Context, to wire.PeerID) (link.Conn, error)
	// Signalled is given what another browser passed to its Signal. If that
	// leads to a channel, the platform calls [Visitor.Accept].
	Signalled(from wire.PeerID, payload string)

	// Uploads reports whether the visitor may give anything to others just now,
	// and Spend takes n bytes from its allowance if it can.
	Uploads() bool
	Spend(n int) bool

	// Seal is box.Seal.
	Seal(to, message []byte) ([]byte, error)
}

// A Visitor is safe for concurrent use.
type Visitor struct {
	site     *site.Site
	platform Platform
	engine   *engine.Engine
	purges   purge.Book
	tasks    *task.Group
	deflated deflate.Cache

	// tried is closed when the first attempt to attach has had a result.
	tried chan struct{}
	// checkNode asks for the node's heartbeat to be checked now.
	checkNode chan struct{}
	// shunned has the holders that lied; unreachable, those that no channel reaches.
	shunned, unreachable *lru.Table[wire.PeerID, struct{}]

	mu       sync.Mutex
	attached bool
	node     *link.Link // while attached is set
	version  int        // the node's
	learned  []string
	channels map[wire.PeerID]*channel
}

// New starts a visitor, which attaches to one of the nodes at the given URLs, or
// to one that it learns of from them.
func New(s *site.Site, copies *store.Store, nodes []string, platform Platform) *Visitor {
	v := &Visitor{
		site:        s,
		platform:    platform,
		tasks:       task.NewGroup(),
		tried:       make(chan struct{}),
		checkNode:   make(chan struct{}, 1),
		shunned:     lru.New[wire.PeerID, struct{}](256),
		unreachable: lru.New[wire.PeerID, struct{}](256),
		channels:    map[wire.PeerID]*channel{},
	}
	v.engine = engine.New(engine.Config{
		Site:       s,
		Store:      copies,
		Purges:     &v.purges,
		Directory:  swarm{v},
		Holders:    swarm{v},
		Origin:     origin{v},
		Now:        platform.Now,
		Warn:       platform.Warn,
		Count:      platform.Count,
		Uploads:    platform.Uploads,
		SkipsStore: func(*fmd.FMD) bool { return false },
		// A page can neither hold its cookies back nor see Set-Cookie, so it cannot tell a
		// personal response from a shared one.
		Guest: true,
		// A first data channel takes some six round trips to bring a byte, and may not open.
		DialCost: engine.DialCost{Time: s.HedgeDelay() * 3 / 5, MinRun: 8},
	})
	v.tasks.Go(func(ctx context.Context) { v.stayAttached(ctx, nodes) })
	return v
}

// swarm is a visitor as its engine sees it: the [engine.Directory] and the
// [engine.Holders].
type swarm struct{ *Visitor }

// Engine returns the engine that answers the page's requests.
func (v *Visitor) Engine() *engine.Engine { return v.engine }

// UploadsChanged lists the visitor as a holder of its copies, or unlists it, as
// [Platform.Uploads] now says.
func (v *Visitor) UploadsChanged() {
	v.tasks.Go(func(ctx context.Context) {
		if v.platform.Uploads() {
			v.engine.Reannounce(ctx)
		} else {
			v.tell(ctx, &wire.Announce{Gone: true})
		}
	})
}

// Close stops the visitor.
func (v *Visitor) Close() {
	v.engine.Close()
	v.tasks.Close()
}

// serve answers another peer, over a channel or through the node.
func (v *Visitor) serve(from wire.Contact, m wire.Message, reply func(wire.Message) error) error {
	switch m := m.(type) {
	case *wire.RequestChunk:
		return v.engine.Serve(from.ID, m, func(f *fmd.FMD, i int, data []byte) error {
			c := v.deflated.Reply(m, f, i, data)
			if allowed := v.platform.Spend(c.Size()); !allowed {
				return &wire.Refusal{Code: wire.Busy}
			}
			return reply(c)
		})
	case *wire.Signal:
		if from.Browser && v.platform.Direct() && !v.shunned.Has(from.ID) {
			v.platform.Signalled(from.ID, m.Payload)
			return reply(&wire.Ack{})
		}
	}
	return &wire.Refusal{Code: wire.Unsupported}
}
