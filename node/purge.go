package node

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A purge reaches a node in four ways, each slower and surer than the one before: down
// the tree of spread.go; as the echo of a node that heard a few seconds ago; from a
// node to which it offers what was purged; and when it compares books, every few minutes.

const (
	// A node repeats its news to echoes nodes, from echoAfter to five times that later.
	echoes, echoAfter = 3, 2 * time.Second
	// recent is how long after it was made a purge is still passed on unasked.
	recent = 2 * fmd.MaxSkew
	// compareWith is how many nodes a node compares its book with at a time.
	compareWith = 2
	// purgeSize is about what a purge takes to send.
	purgeSize = 144
)

// purging is a node's part in the site's purges.
type purging struct {
	purge.Book
	// followers has the connected peers that no tree reaches.
	followers *lru.Table[peer.ID, struct{}]
	// passedOn has, by signature, the least depth from which a purge was passed on.
	passedOn *lru.Table[string, int]
	settling *task.Chore

	mu       sync.Mutex
	unechoed []wire.Purge
	unsaved  bool
}

func (n *Node) startPurging() {
	p := &n.purging
	p.followers, p.passedOn = lru.New[peer.ID, struct{}](4096), lru.New[string, int](purge.Capacity)
	p.settling = n.tasks.Chore(n.settlePurges)
	p.Add(n.cfg.Site, time.Now(), n.cfg.Purges)
	n.cfg.Purges = nil
}

// Purge signs a purge of each target, and returns once another node has taken them, or
// if this one is a swarm of its own.
func (n *Node) Purge(ctx context.Context, targets []digest.Key) error {
	now := time.Now()
	for batch := range slices.Chunk(targets, wire.MaxPurges) {
		var purges []wire.Purge
		for _, target := range batch {
			purges = append(purges, wire.NewPurge(n.site(), n.cfg.Key, target, n.purging.Next(target, now)))
		}
		n.hear(purges)
		select {
		case <-n.joined:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := n.launch(ctx, purges); err != nil {
			return err
		}
	}
	return nil
}

// hear takes purges into the book, and passes the news to those who depend on this node.
// It reports whether they were valid.
func (n *Node) hear(purges []wire.Purge) bool {
	p := &n.purging
	news, valid := p.Add(n.site(), time.Now(), purges)
	if len(news) == 0 {
		return valid
	}
	p.mu.Lock()
	p.unechoed, p.unsaved = append(p.unechoed, news[:min(len(news), wire.MaxPurges-len(p.unechoed))]...), true
	p.mu.Unlock()
	if p.settling.Wake(); n.cfg.Purged != nil {
		n.cfg.Purged()
	}

	m := &wire.Purges{Purges: news}
	n.tellBrowsers(func(*session) wire.Message { return m })
	for _, id := range n.cfg.Host.Network().Peers() {
		if p.followers.Has(id) {
			n.tasks.Go(func(ctx context.Context) { _ = n.own().tell(ctx, wire.Contact{ID: wire.PeerID(id)}, m) }) // It will ask again.
		}
	}
	return valid
}

// settlePurges does what need not be done at once, for all the news of some seconds together.
func (n *Node) settlePurges(ctx context.Context) time.Duration {
	n.savePurges()
	if !task.Sleep(ctx, echoAfter+rand.N(4*echoAfter)) {
		return 0
	}
	n.engine.Sweep(time.Time{})
	p := &n.purging
	p.mu.Lock()
	m := &wire.Purges{Purges: slices.DeleteFunc(p.unechoed, old)}
	p.unechoed = nil
	p.mu.Unlock()
	if len(m.Purges) > 0 {
		n.each(n.sample(echoes), func(to wire.Contact) error {
			_, err := inquire[*wire.Ack](ctx, n, to, m)
			return err
		})
	}
	return 0
}

func old(p wire.Purge) bool { return time.Since(time.UnixMilli(p.At)) > recent }

func (n *Node) savePurges() {
	p := &n.purging
	p.mu.Lock()
	unsaved := p.unsaved
	p.unsaved = false
	p.mu.Unlock()
	if unsaved && n.cfg.SavePurges != nil {
		n.cfg.SavePurges(p.Answer(new(wire.RequestPurges)))
	}
}

// correct tells a node of the purge that covers an FMD which it has given, and reports
// whether there is one and it has been told.
func (n *Node) correct(ctx context.Context, to wire.Contact, f *fmd.FMD) bool {
	p, covered := n.purging.Covering(f)
	if !covered {
		return false
	}
	_, err := inquire[*wire.Ack](ctx, n, wire.Contact{ID: to.Node()}, &wire.Purges{Purges: []wire.Purge{p}})
	return err == nil
}

// correctLater is correct without the wait. It reports whether the FMD is purged.
func (n *Node) correctLater(to wire.Contact, f *fmd.FMD) bool {
	covered := n.purging.Covers(f)
	if covered && n.writes.allow("correcting", writeRate) {
		n.tasks.Go(func(ctx context.Context) { n.correct(ctx, to, f) })
	}
	return covered
}

// catchUp asks a few nodes for the purges that this one lacks.
func (n *Node) catchUp(ctx context.Context) {
	defer n.engine.CaughtUp()
	if len(n.site().Keys) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, frameTimeout)
	defer cancel()
	var since int64
	if !n.listens { // It lists nothing for others, so only its own copies matter.
		since = n.engine.Unswept().UnixMilli()
	}
	m := n.purging.Request(since)
	m.Follow = !n.routes()
	n.each(n.sample(compareWith), func(to wire.Contact) error {
		return n.own().ask(ctx, to, m, wire.Each(purge.Capacity/wire.MaxPurges, func(reply *wire.Purges) error {
			if !n.hear(reply.Purges) {
				n.warn("another node has a purge that this one cannot take; compare their site files and clocks")
			}
			if !reply.More {
				return wire.ErrDone
			}
			return nil
		}))
	})
}

func (n *Node) answerPurges(m *wire.Purges) error {
	if len(m.Purges) > wire.MaxPurges || !n.hear(m.Purges) {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if m.Spread {
		n.passOn(m.Purges, m.Depth)
	}
	return nil
}

func (n *Node) answerRequestPurges(ctx context.Context, from wire.Contact, m *wire.RequestPurges, reply func(wire.Message) error) error {
	if !n.askers.allow("purges "+string(from.ID), 1) {
		return &wire.Refusal{Code: wire.Busy}
	}
	if m.Follow && !from.Browser {
		n.purging.followers.Put(peerID(from), struct{}{}, wire.HolderLifetime)
	}
	replies := n.purging.Answer(m)
	if from.Browser {
		replies = replies[:1]
	}
	for _, page := range replies {
		if len(page.Purges) > 0 && !n.await(ctx, n.upload, min(len(page.Purges)*purgeSize, n.upload.Burst())) {
			return &wire.Refusal{Code: wire.Busy}
		}
		if err := reply(page); err != nil {
			return err
		}
	}
	return nil
}
