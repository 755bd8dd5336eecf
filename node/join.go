package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// checkEvery is how often a node looks at its routing table.
	checkEvery = time.Second
	// A node that is alone tries to join ever more slowly, down to maxBackoff.
	// One that is not still calls on its bootstrap nodes every rejoinEvery, which
	// mends a swarm that has split.
	maxBackoff  = 8 * time.Second
	rejoinEvery = time.Minute
	// maxKnown bounds the nodes remembered for the next run.
	maxKnown = 32

	kadProtocol = "/crowdcache/kad/1.0.0"
)

// stayJoined joins the swarm, and joins it again whenever the node is cut off.
func (n *Node) stayJoined(ctx context.Context) {
	settled := sync.OnceFunc(func() { close(n.joined) })
	defer settled()
	known, backoff := n.cfg.Known, checkEvery
	defer func() { n.remember(known) }()

	for last, noted := (time.Time{}), 0; ; {
		switch alone := n.dht.RoutingTable().Size() == 0; {
		case alone && time.Since(last) >= backoff:
			n.join(ctx, slices.Concat(*n.bootstrap.Load(), known), settled)
			last, backoff = time.Now(), min(2*backoff, maxBackoff)
		case !alone && time.Since(last) >= rejoinEvery:
			n.join(ctx, *n.bootstrap.Load(), settled)
			last, backoff, noted = time.Now(), checkEvery, 0
		}
		settled()
		if size := n.dht.RoutingTable().Size(); size != noted {
			known, noted = n.remember(known), size
		}
		if !task.Sleep(ctx, checkEvery) {
			return
		}
	}
}

// Meet joins through a node that was found on the local network.
func (n *Node) Meet(info peer.AddrInfo) {
	n.tasks.Go(func(ctx context.Context) { n.join(ctx, []peer.AddrInfo{info}, func() {}) })
}

// join dials nodes together, and calls reached as soon as one is in the table.
func (n *Node) join(ctx context.Context, nodes []peer.AddrInfo, reached func()) {
	// This loop has its own back-off; libp2p's grows to five minutes.
	dialCtx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "joining"), maxBackoff)
	defer cancel()
	table := n.dht.RoutingTable()
	var wg sync.WaitGroup
	errs, added := make([]error, len(nodes)), make([]bool, len(nodes))
	for i, info := range nodes {
		if info.ID == n.self { // A bootstrap node finds itself in the site file.
			continue
		}
		wg.Go(func() {
			if errs[i] = n.cfg.Host.Connect(dialCtx, info); errs[i] != nil {
				return
			}
			if speaks, _ := n.cfg.Host.Peerstore().FirstSupportedProtocol(info.ID, kadProtocol); speaks == "" {
				errs[i] = errors.New(info.ID.String() + " is not a crowdcache node")
				return
			}
			n.heardFrom(info.ID)
			added[i], _ = table.TryAddPeer(info.ID, true, false) // A full bucket needs no more.
			reached()
		})
	}
	wg.Wait()

	if slices.Contains(added, true) {
		n.dht.RefreshRoutingTable()
	}
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 && table.Size() == 0 && ctx.Err() == nil {
		n.warn("cannot join the swarm yet, so the origin serves; check the bootstrap address and the swarm key", "error", errs[i])
	}
}

// remember passes the routing table's nodes on if they differ from known, and
// returns them. An empty table replaces nothing: that is when they are needed.
func (n *Node) remember(known []peer.AddrInfo) []peer.AddrInfo {
	ids := n.dht.RoutingTable().ListPeers()
	slices.Sort(ids)
	ids = ids[:min(len(ids), maxKnown)]
	if len(ids) == 0 || slices.EqualFunc(ids, known, func(id peer.ID, k peer.AddrInfo) bool { return id == k.ID }) {
		return known
	}
	known = nil
	for _, id := range ids {
		known = append(known, n.cfg.Host.Peerstore().PeerInfo(id))
	}
	if n.cfg.Remember != nil {
		n.cfg.Remember(known)
	}
	return known
}

// stayListed keeps the swarm told of what this node holds, and that it is a
// witness or takes browsers: on joining, on a change of address or site file, and
// again before any of that is forgotten. Each time it first hears of the purges that it has missed.
func (n *Node) stayListed(ctx context.Context) {
	const every = wire.HolderLifetime / 3
	select {
	case <-n.joined:
	case <-ctx.Done():
		return
	}
	var told []ma.Multiaddr
	for last := (time.Time{}); ; {
		if n.dht.RoutingTable().Size() == 0 {
			last = time.Time{}
			n.engine.CaughtUp()
		} else if addrs := n.cfg.Host.Addrs(); n.reloaded.Swap(false) || time.Since(last) >= every || !slices.EqualFunc(addrs, told, ma.Multiaddr.Equal) {
			last, told = time.Now(), addrs
			n.renewProof()
			var catchingUp sync.WaitGroup
			catchingUp.Go(func() { n.catchUp(ctx) })
			if len(n.site().Keys) > 0 && (n.cfg.Key != nil || len(n.witnesses.all()) == 0) {
				// A witness walks the whole way; others only until they know one.
				n.findWitnesses(ctx, func() bool { return n.cfg.Key == nil && len(n.witnesses.all()) > 0 })
			}
			if n.cfg.Web.Serves {
				n.findWebNodes(ctx)
			}
			n.placing.Wake() // The landmarks may have changed.
			catchingUp.Wait()
			n.engine.Reannounce(ctx)
		}
		if !task.Sleep(ctx, checkEvery) {
			return
		}
	}
}
