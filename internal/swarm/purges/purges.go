// Package purges spreads a site's purges to every peer.
//
// A purge reaches a node in four ways, each slower and surer than the one before:
//
//  1. It is broadcast down a tree (broadcast.go).
//  2. A node that heard of it a few seconds ago repeats it to a few others (this file).
//  3. A node that is offered what was purged tells the sender (repair.go).
//  4. Every few minutes a node asks others for the purges that it lacks (repair.go).
package purges

import (
	"context"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/ratelimit"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/upload"
)

const (
	// GossipAfter is the earliest that a node repeats its news to gossipFanout nodes. The latest is five times that.
	GossipAfter  = 2 * time.Second
	gossipFanout = 3
	// recent is how long after it was made a purge is still passed on unasked.
	recent         = 2 * fmd.MaxSkew
	maxSubscribers = 4096
	// savePause is the least time between two saves, each of which writes all the purges.
	savePause = 500 * time.Millisecond
)

// An Engine is the node's cache, as purges need it.
type Engine interface {
	Site() *site.Site
	// Sweep deletes the copies that are purged.
	Sweep(since time.Time)
	// Unswept returns the time before which no purge can matter to the node's copies.
	Unswept() time.Time
	// CaughtUp is told that the node has heard of the purges that it missed.
	CaughtUp()
}

// A Joiner knows whether the node has looked for the swarm yet, and whether there should be one.
type Joiner interface {
	Tried() <-chan struct{}
	ExpectsOthers() bool
}

// Config is what a [Spreader] needs.
type Config struct {
	Book       *purge.Book
	Self       *contact.Self
	Routing    *routing.Table
	Reputation *reputation.Table
	Client     rpc.Client
	Upload     *upload.Limiter
	Tasks      *task.Group
	Joiner     Joiner
	Engine     Engine
	// Heard is given the purges that are new to the node. It must not block.
	Heard func(*wire.Purges)
	// Save is given all the purges, for the next run.
	Save func([]*wire.Purges)
	Warn func(problem string, attrs ...any)
}

// A Spreader is one node's part in the site's purges. It is safe for concurrent use.
type Spreader struct {
	cfg       Config
	gossiping *task.Worker
	saving    *task.Worker
	// subscribers has the connected peers that no broadcast reaches.
	subscribers *lru.Table[peer.ID, struct{}]
	// forwarded has, by signature, the least depth from which a purge was broadcast on.
	forwarded   *lru.Table[string, int]
	requests    *ratelimit.Keyed[wire.PeerID]
	corrections *rate.Limiter

	mu       sync.Mutex
	toGossip []wire.Purge
	unsaved  bool
}

// New returns a spreader, and registers its handlers.
func New(cfg Config, server *rpc.Server) *Spreader {
	s := &Spreader{
		cfg:         cfg,
		subscribers: lru.New[peer.ID, struct{}](maxSubscribers),
		forwarded:   lru.New[string, int](purge.Capacity),
		requests:    ratelimit.New[wire.PeerID](1),
		corrections: ratelimit.NewBucket(rpc.WriteRate),
	}
	s.gossiping = cfg.Tasks.Worker(s.gossip)
	s.saving = cfg.Tasks.Worker(s.saveAndPause)
	rpc.Handle(server, s.handlePurges, rpc.Write, rpc.NodesOnly)
	rpc.Handle(server, s.HandleRequest, rpc.NodesOnly)
	return s
}

// Purge signs a purge of each target. It returns once another node has taken them, or
// at once if this one is a swarm of its own.
func (s *Spreader) Purge(ctx context.Context, key ed25519.PrivateKey, targets []digest.Key) error {
	now := time.Now()
	for batch := range slices.Chunk(targets, wire.MaxPurges) {
		var purges []wire.Purge
		for _, target := range batch {
			purges = append(purges, wire.NewPurge(s.cfg.Engine.Site(), key, target, s.cfg.Book.Next(target, now)))
		}
		s.add(purges)
		select {
		case <-s.cfg.Joiner.Tried():
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := s.broadcast(ctx, purges); err != nil {
			return err
		}
	}
	return nil
}

// Covers reports whether an FMD is purged.
func (s *Spreader) Covers(f *fmd.FMD) bool { return s.cfg.Book.Covers(f) }

// Covering returns the purge that covers an FMD, if there is one.
func (s *Spreader) Covering(f *fmd.FMD) (wire.Purge, bool) { return s.cfg.Book.Covering(f) }

func (s *Spreader) handlePurges(_ context.Context, _ wire.Contact, m *wire.Purges, reply rpc.Reply) error {
	if len(m.Purges) > wire.MaxPurges {
		return &wire.Refusal{Code: wire.Invalid}
	}
	valid := s.add(m.Purges)
	if !valid {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if m.Spread {
		s.forward(m.Purges, m.Depth)
	}
	return reply(&wire.Ack{})
}

// add records purges, and passes the news to those who depend on this node.
func (s *Spreader) add(purges []wire.Purge) (valid bool) {
	news, valid := s.cfg.Book.Add(s.cfg.Engine.Site(), time.Now(), purges)
	if len(news) == 0 {
		return valid
	}
	s.mu.Lock()
	room := wire.MaxPurges - len(s.toGossip)
	s.toGossip = append(s.toGossip, news[:min(len(news), room)]...)
	s.unsaved = true
	s.mu.Unlock()
	s.saving.Wake()
	s.gossiping.Wake()

	m := &wire.Purges{Purges: news}
	s.cfg.Heard(m)
	s.tellSubscribers(m)
	return valid
}

func (s *Spreader) tellSubscribers(m *wire.Purges) {
	for _, id := range s.cfg.Self.Host().Network().Peers() {
		if s.subscribers.Has(id) {
			s.cfg.Tasks.Go(func(ctx context.Context) {
				_ = s.cfg.Client.Tell(ctx, wire.Contact{ID: wire.PeerID(id)}, m) // It will ask again.
			})
		}
	}
}

// gossip does what need not be done at once, for all the news of some seconds together.
func (s *Spreader) gossip(ctx context.Context) time.Duration {
	if !task.Sleep(ctx, GossipAfter+rand.N(4*GossipAfter)) {
		return 0
	}
	s.cfg.Engine.Sweep(time.Time{})

	s.mu.Lock()
	m := &wire.Purges{Purges: slices.DeleteFunc(s.toGossip, isOld)}
	s.toGossip = nil
	s.mu.Unlock()
	if len(m.Purges) > 0 {
		s.cfg.Client.Each(s.cfg.Routing.Sample(gossipFanout), func(to wire.Contact) error { return s.send(ctx, to, m) })
	}
	return 0
}

func (s *Spreader) send(ctx context.Context, to wire.Contact, m *wire.Purges) error {
	_, err := rpc.CallPromptly[*wire.Ack](ctx, s.cfg.Client, to, m)
	return err
}

func (s *Spreader) saveAndPause(ctx context.Context) time.Duration {
	s.Save()
	task.Sleep(ctx, savePause)
	return 0
}

// Save calls Config.Save if there is news since it was last called.
func (s *Spreader) Save() {
	s.mu.Lock()
	unsaved := s.unsaved
	s.unsaved = false
	s.mu.Unlock()
	if unsaved {
		s.cfg.Save(s.cfg.Book.Answer(new(wire.RequestPurges)))
	}
}

func isOld(p wire.Purge) bool { return time.Since(time.UnixMilli(p.At)) > recent }
