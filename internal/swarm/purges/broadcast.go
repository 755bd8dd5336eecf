package purges

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
)

// A purge goes down a tree that the routing tables imply, as in Kadcast. A node is asked to
// cover those whose positions start with the same bits as its own. It divides them into
// branches, and asks one node in each to cover that. So each node is told once.

// maxDelegates is how many nodes of a branch are tried.
const maxDelegates = 3

var (
	errUntold  = errors.New("no other node can be reached; check the bootstrap addresses and the swarm key")
	errRefused = errors.New("the nodes refuse it: their site file lacks this key, or this clock is over a minute ahead of theirs")
)

// broadcast starts purges of this node's own down the tree, and waits until one node has them.
func (s *Spreader) broadcast(ctx context.Context, purges []wire.Purge) error {
	if s.cfg.Routing.Size() == 0 {
		if s.cfg.Joiner.ExpectsOthers() || !s.cfg.Self.Listens() {
			return errUntold
		}
		return nil
	}
	branches := s.branches(0)
	if !s.cfg.Self.Routes() { // Its table may be thin, and it may be about to leave.
		branches = []branch{{depth: 0, nodes: s.cfg.Routing.Shuffled()}}
	}

	results := make(chan error, len(branches))
	for _, b := range branches {
		s.cfg.Tasks.Go(func(ctx context.Context) { results <- s.delegate(ctx, b, purges) })
	}
	var err error
	for range branches {
		select {
		case err = <-results:
			if err == nil {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && refusal.Code == wire.Invalid {
		return errRefused
	}
	return errors.Join(errUntold, err)
}

// forward covers this node's part of the tree, in the background. Anybody can ask for that,
// so it is done once, and only for what is recent.
func (s *Spreader) forward(purges []wire.Purge, depth int) {
	var due []wire.Purge
	for _, p := range purges {
		earlier, forwarded := s.forwarded.Get(string(p.Signature))
		if (forwarded && earlier <= depth) || isOld(p) || !s.cfg.Book.Has(p) {
			continue
		}
		s.forwarded.Put(string(p.Signature), depth, 2*recent)
		due = append(due, p)
	}
	if len(due) == 0 {
		return
	}
	for _, b := range s.branches(depth) {
		s.cfg.Tasks.Go(func(ctx context.Context) {
			_ = s.delegate(ctx, b, due) // Gossip reaches a branch that this does not.
		})
	}
}

// delegate has one of a branch's nodes cover it. It asks the next as soon as one fails or is slow.
func (s *Spreader) delegate(ctx context.Context, b branch, purges []wire.Purge) error {
	m := &wire.Purges{Purges: purges, Spread: true, Depth: b.depth}
	unasked := b.nodes[:min(len(b.nodes), maxDelegates)]
	results := make(chan error, len(unasked))
	pending := 0
	var err error
	for len(unasked)+pending > 0 {
		var slow <-chan time.Time
		if len(unasked) > 0 {
			to := s.cfg.Routing.Contact(unasked[0])
			unasked = unasked[1:]
			pending++
			slow = time.After(2 * s.cfg.Engine.Site().HedgeDelay())
			s.cfg.Tasks.Go(func(ctx context.Context) { results <- s.send(ctx, to, m) })
		}
		select {
		case err = <-results:
			if err == nil {
				return nil
			}
			pending--
		case <-slow:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

// A branch is some of the nodes whose positions share their first depth bits.
type branch struct {
	depth int
	nodes []peer.ID
}

// branches divides the part of the DHT that shares depth bits with this node.
func (s *Spreader) branches(depth int) []branch {
	var branches []branch
	for shared, nodes := range s.buckets(depth) {
		least := maxDelegates
		if len(nodes) < routing.BucketSize {
			least = 1
		}
		branches = append(branches, branch{depth: shared + 1, nodes: nodes}.split(least)...)
	}
	return branches
}

// buckets returns the known nodes that share at least depth bits with this one, by how many they share.
func (s *Spreader) buckets(depth int) map[int][]peer.ID {
	h := s.cfg.Self.Host()
	self := kbucket.ConvertPeerID(h.ID())
	sharedBits := func(id peer.ID) int { return kbucket.CommonPrefixLen(self, kbucket.ConvertPeerID(id)) }

	buckets := map[int][]peer.ID{}
	for _, id := range s.tablePart(self, depth) {
		if shared := sharedBits(id); shared >= depth {
			buckets[shared] = append(buckets[shared], id)
		}
	}
	// kad-dht turns away a newcomer whose own table is still empty, so for some minutes a
	// bootstrap node knows it only as a connection.
	for _, id := range h.Network().Peers() {
		shared := sharedBits(id)
		bucket := buckets[shared]
		if shared < depth || len(bucket) >= routing.BucketSize || slices.Contains(bucket, id) {
			continue
		}
		if s.cfg.Routing.Routes(id) && !s.cfg.Reputation.Shunned(wire.PeerID(id)) {
			buckets[shared] = append(bucket, id)
		}
	}
	return buckets
}

// tablePart returns, in a random order, a part of the routing table that has all the nodes
// which share depth bits with this one. Most nodes are leaves, and need little of it.
func (s *Spreader) tablePart(self kbucket.ID, depth int) []peer.ID {
	const few = 8
	ids := s.cfg.Routing.Nearest(self, few)
	if len(ids) == few && kbucket.CommonPrefixLen(self, kbucket.ConvertPeerID(ids[few-1])) >= depth {
		return s.cfg.Routing.Shuffled()
	}
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// split halves a branch for as long as each half has the least number of nodes. That makes
// the tree lower.
func (b branch) split(least int) []branch {
	if len(b.nodes) < 2*least {
		return []branch{b}
	}
	halves := [2]branch{{depth: b.depth + 1}, {depth: b.depth + 1}}
	for _, id := range b.nodes {
		position := kbucket.ConvertPeerID(id)
		bit := position[b.depth/8] >> (7 - b.depth%8) & 1
		halves[bit].nodes = append(halves[bit].nodes, id)
	}
	if min(len(halves[0].nodes), len(halves[1].nodes)) < least {
		return []branch{b}
	}
	return append(halves[0].split(least), halves[1].split(least)...)
}
