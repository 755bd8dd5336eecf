package routing

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	// RejoinEvery is how often a node that is not alone still calls on its bootstrap
	// nodes. That mends a swarm that has split.
	RejoinEvery = time.Minute
	// checkEvery is how often a node looks at its routing table.
	checkEvery = time.Second
	// A node that is alone tries to join ever more slowly, down to once in maxBackoff.
	maxBackoff = 8 * time.Second
	// discoverEvery is how often a node looks for the others of its set.
	discoverEvery = 5 * time.Second
	// maxKnown bounds the nodes remembered for the next run.
	maxKnown = 32
)

// JoinConfig is what a [Joiner] needs.
type JoinConfig struct {
	Table *Table
	// Bootstrap lists nodes to join through, and Known more from an earlier run.
	Bootstrap, Known []peer.AddrInfo
	// Discover, unless nil, returns nodes that come and go, such as those behind one DNS name.
	Discover func(context.Context) []peer.AddrInfo
	// Remember is called with nodes for the next run's Known.
	Remember func([]peer.AddrInfo)
	// Reached is told of each node that has answered.
	Reached func(peer.ID)
	Warn    func(problem string, attrs ...any)
}

// A Joiner joins the swarm, and joins it again whenever the node is cut off. It is safe for
// concurrent use.
type Joiner struct {
	cfg       JoinConfig
	host      host.Host
	bootstrap atomic.Pointer[[]peer.AddrInfo]
	tried     chan struct{}
}

// NewJoiner returns a Joiner, which does nothing until it is run.
func NewJoiner(cfg JoinConfig) *Joiner {
	j := &Joiner{cfg: cfg, host: cfg.Table.host, tried: make(chan struct{})}
	j.SetBootstrap(cfg.Bootstrap)
	return j
}

// SetBootstrap replaces the bootstrap nodes.
func (j *Joiner) SetBootstrap(nodes []peer.AddrInfo) { j.bootstrap.Store(&nodes) }

// Tried is closed when the first attempt to join has had a result.
func (j *Joiner) Tried() <-chan struct{} { return j.tried }

// ExpectsOthers reports whether the node was told of any other to join through.
func (j *Joiner) ExpectsOthers() bool {
	isOther := func(info peer.AddrInfo) bool { return info.ID != j.host.ID() }
	return slices.ContainsFunc(*j.bootstrap.Load(), isOther) || slices.ContainsFunc(j.cfg.Known, isOther)
}

// Run keeps the node in the swarm until ctx is done.
func (j *Joiner) Run(ctx context.Context) {
	tried := sync.OnceFunc(func() { close(j.tried) })
	known := j.cfg.Known
	backoff := checkEvery
	var lastJoin, lastDiscovery time.Time
	rememberedSize := 0
	for {
		if j.cfg.Discover != nil && time.Since(lastDiscovery) >= discoverEvery {
			j.discover(ctx, tried)
			lastDiscovery = time.Now()
		}
		alone := j.cfg.Table.Size() == 0
		switch {
		case alone && time.Since(lastJoin) >= backoff:
			j.join(ctx, slices.Concat(*j.bootstrap.Load(), known), tried)
			lastJoin = time.Now()
			backoff = min(2*backoff, maxBackoff)
		case !alone && time.Since(lastJoin) >= RejoinEvery:
			j.join(ctx, *j.bootstrap.Load(), tried)
			lastJoin = time.Now()
			backoff = checkEvery
			rememberedSize = 0
		}
		tried()

		if size := j.cfg.Table.Size(); size != rememberedSize {
			known = j.remember(known)
			rememberedSize = size
		}
		if !task.Sleep(ctx, checkEvery) {
			j.remember(known)
			return
		}
	}
}

// discover joins through the discovered nodes that this one is not connected to.
func (j *Joiner) discover(ctx context.Context, joined func()) {
	isMet := func(info peer.AddrInfo) bool {
		return j.cfg.Table.Has(info.ID) && j.host.Network().Connectedness(info.ID) == network.Connected
	}
	j.join(ctx, slices.DeleteFunc(j.cfg.Discover(ctx), isMet), joined)
}

// Meet joins through a node that was found in another way, such as on the local network.
func (j *Joiner) Meet(ctx context.Context, info peer.AddrInfo) {
	j.join(ctx, []peer.AddrInfo{info}, func() {})
}

// join dials nodes together, and calls joined as soon as one is in the table.
func (j *Joiner) join(ctx context.Context, nodes []peer.AddrInfo, joined func()) {
	// Run has its own back-off; libp2p's grows to five minutes.
	dialCtx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "joining"), maxBackoff)
	defer cancel()

	table := j.cfg.Table
	errs := make([]error, len(nodes))
	added := make([]bool, len(nodes))
	var dials sync.WaitGroup
	for i, info := range nodes {
		if info.ID == j.host.ID() { // A bootstrap node finds itself in the site file.
			continue
		}
		dials.Go(func() {
			errs[i] = j.dial(dialCtx, info)
			if errs[i] == nil {
				added[i] = table.add(info.ID)
				joined()
			}
		})
	}
	dials.Wait()

	if slices.Contains(added, true) {
		table.dht.RefreshRoutingTable()
	}
	err := cmp.Or(errs...)
	if err != nil && table.Size() == 0 && ctx.Err() == nil {
		j.cfg.Warn("cannot join the swarm yet, so the origin serves; check the bootstrap address and the swarm key", "error", err)
	}
}

func (j *Joiner) dial(ctx context.Context, info peer.AddrInfo) error {
	if err := j.host.Connect(ctx, info); err != nil {
		return err
	}
	if !j.cfg.Table.Routes(info.ID) {
		// A node that has only just started may not list the protocol yet, so try it.
		stream, err := j.host.NewStream(ctx, info.ID, kadProtocol)
		if err != nil {
			return fmt.Errorf("%s is not a crowdcache node", info.ID)
		}
		_ = stream.Close() // It has shown what it was opened for.
	}
	j.cfg.Reached(info.ID)
	return nil
}

// remember passes the routing table's nodes on if they differ from known, and
// returns them. An empty table replaces nothing: that is when they are needed.
func (j *Joiner) remember(known []peer.AddrInfo) []peer.AddrInfo {
	ids := j.cfg.Table.dht.RoutingTable().ListPeers()
	slices.Sort(ids)
	ids = ids[:min(len(ids), maxKnown)]
	unchanged := slices.EqualFunc(ids, known, func(id peer.ID, info peer.AddrInfo) bool { return id == info.ID })
	if len(ids) == 0 || unchanged {
		return known
	}
	nodes := peerstore.AddrInfos(j.host.Peerstore(), ids)
	j.cfg.Remember(nodes)
	return nodes
}
