package node

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A purge goes down a tree that the routing tables imply, as in Kadcast. A node is asked to
// cover those whose places start with the same bits as its own. It divides them into
// branches, and asks one node in each to cover that. So each node is told once.

const (
	// bucketSize is kad-dht's. A bucket with fewer has all the nodes that belong in it.
	bucketSize = 20
	// deputies is how many nodes of a branch are tried.
	deputies = 3
)

// A branch is some of the nodes whose places share their first depth bits.
type branch struct {
	depth int
	nodes []peer.ID
}

// branches divides the part of the DHT that shares depth bits with this node.
func (n *Node) branches(depth int) (branches []branch) {
	self, buckets := kbucket.ConvertPeerID(n.self), map[int][]peer.ID{}
	table := n.sharing(self, depth)
	// kad-dht turns away a newcomer whose own table is still empty, so for some minutes a
	// bootstrap node knows it only as a connection.
	for i, id := range slices.Concat(table, n.cfg.Host.Network().Peers()) {
		shared := kbucket.CommonPrefixLen(self, kbucket.ConvertPeerID(id))
		if b := buckets[shared]; shared >= depth && (i < len(table) || len(b) < bucketSize && !slices.Contains(b, id) && n.isNode(id)) {
			buckets[shared] = append(b, id)
		}
	}
	for shared, nodes := range buckets {
		least := deputies
		if len(nodes) < bucketSize {
			least = 1
		}
		branches = append(branches, branch{shared + 1, nodes}.split(least)...)
	}
	return branches
}

// sharing returns, in a random order, a part of the routing table that has all the nodes
// which share depth bits with this one. Most nodes are leaves, and need little of it.
func (n *Node) sharing(self kbucket.ID, depth int) []peer.ID {
	const few = 8
	ids := n.dht.RoutingTable().NearestPeers(self, few)
	if len(ids) == few && kbucket.CommonPrefixLen(self, kbucket.ConvertPeerID(ids[few-1])) >= depth {
		return n.shuffled()
	}
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// isNode reports whether a connected peer routes for others, and is not shunned.
func (n *Node) isNode(id peer.ID) bool {
	speaks, _ := n.cfg.Host.Peerstore().FirstSupportedProtocol(id, kadProtocol)
	return speaks != "" && !n.shunned.Has(wire.PeerID(id))
}

// split halves a branch for as long as each half has the least number of nodes. That makes
// the tree lower.
func (b branch) split(least int) []branch {
	if len(b.nodes) < 2*least {
		return []branch{b}
	}
	halves := [2]branch{{depth: b.depth + 1}, {depth: b.depth + 1}}
	for _, id := range b.nodes {
		half := &halves[kbucket.ConvertPeerID(id)[b.depth/8]>>(7-b.depth%8)&1]
		half.nodes = append(half.nodes, id)
	}
	if min(len(halves[0].nodes), len(halves[1].nodes)) < least {
		return []branch{b}
	}
	return append(halves[0].split(least), halves[1].split(least)...)
}

// shuffled returns the routing table in a random order.
func (n *Node) shuffled() []peer.ID {
	ids := n.dht.RoutingTable().ListPeers()
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// sample returns up to count nodes of the routing table.
func (n *Node) sample(count int) (nodes []wire.Contact) {
	ids := n.shuffled()
	for _, id := range ids[:min(len(ids), count)] {
		nodes = append(nodes, contact(n.cfg.Host.Peerstore().PeerInfo(id)))
	}
	return nodes
}

// passOn covers this node's part of the tree, in the background. Anybody can ask for that,
// so it is done once, and only for what is recent.
func (n *Node) passOn(purges []wire.Purge, depth int) {
	purges = slices.DeleteFunc(slices.Clone(purges), func(p wire.Purge) bool {
		if before, passed := n.purging.passedOn.Get(string(p.Signature)); passed && before <= depth || old(p) || !n.purging.Has(p) {
			return true
		}
		n.purging.passedOn.Put(string(p.Signature), depth, 2*recent)
		return false
	})
	if len(purges) == 0 {
		return
	}
	for _, b := range n.branches(depth) {
		n.tasks.Go(func(ctx context.Context) { _ = n.delegate(ctx, b, purges) }) // The echo is for that.
	}
}

var errUntold = errors.New("no other node can be reached; check the bootstrap addresses and the swarm key")

// launch starts purges of this node's own down the tree.
func (n *Node) launch(ctx context.Context, purges []wire.Purge) error {
	branches := n.branches(0)
	if !n.routes() { // Its table may be thin, and it may be about to leave.
		branches = []branch{{0, n.shuffled()}}
	}
	if n.dht.RoutingTable().Size() == 0 {
		others := slices.ContainsFunc(slices.Concat(*n.bootstrap.Load(), n.cfg.Known), func(info peer.AddrInfo) bool { return info.ID != n.self })
		if others || !n.listens {
			return errUntold
		}
		return nil
	}
	results := make(chan error, len(branches))
	for _, b := range branches {
		n.tasks.Go(func(ctx context.Context) { results <- n.delegate(ctx, b, purges) })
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
		return errors.New("the nodes refuse it: their site file lacks this key, or this clock is over a minute ahead of theirs")
	}
	return errors.Join(errUntold, err)
}

// delegate has one of a branch's nodes cover it. It asks the next as soon as one fails or is slow.
func (n *Node) delegate(ctx context.Context, b branch, purges []wire.Purge) (err error) {
	m, nodes := &wire.Purges{Purges: purges, Spread: true, Depth: b.depth}, b.nodes[:min(len(b.nodes), deputies)]
	results := make(chan error, len(nodes))
	for pending := 0; len(nodes)+pending > 0; {
		var slow <-chan time.Time
		if len(nodes) > 0 {
			to := contact(n.cfg.Host.Peerstore().PeerInfo(nodes[0]))
			nodes, pending, slow = nodes[1:], pending+1, time.After(2*n.site().Patience())
			n.tasks.Go(func(ctx context.Context) {
				_, err := inquire[*wire.Ack](ctx, n, to, m)
				results <- err
			})
		}
		select {
		case err = <-results:
			if pending--; err == nil {
				return nil
			}
		case <-slow:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}
