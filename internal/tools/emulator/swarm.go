package emulator

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/tools/liar"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/node"
)

const (
	storeSize   = 64 << 20
	uploadLimit = 128 << 20 // a peer's default
	bucketSize  = 20        // kad-dht's
)

// A swarm is the nodes of one run, and the network that they are on.
type swarm struct {
	cfg    Config
	site   *site.Site
	origin *origin
	net    *memnet.Network
	nodes  []*member
	liars  []*liar.Host

	local, fromPeers, fromNodes, fromOrigin atomic.Int64 // bytes that callers read
	// signals counts the requests that browsers received.
	signals atomic.Int64
	// calls has the data channels being opened, by the number in their offer.
	calls    sync.Map
	lastCall atomic.Int64
}

type member struct {
	*node.Node
	host *memnet.Host
}

func (s *swarm) count(source policy.Source, n int64) {
	switch source {
	case policy.FromLocal:
		s.local.Add(n)
	case policy.FromPeer:
		s.fromPeers.Add(n)
	case policy.FromNode:
		s.fromNodes.Add(n)
	case policy.FromOrigin:
		s.fromOrigin.Add(n)
	}
}

// start starts the nodes. The first is the bootstrap node, and has the key if the
// run needs one.
func (s *swarm) start(ctx context.Context, key ed25519.PrivateKey, lies map[int]liar.Lie, random *rand.Rand, progress Progress) error {
	hosts := make([]*memnet.Host, s.cfg.Nodes())
	for i := range hosts {
		id, _ := multihash.Sum(strconv.AppendUint(nil, random.Uint64(), 10), multihash.SHA2_256, -1) // The hash is known.
		var err error
		hosts[i], err = s.net.NewHost(peer.ID(id), nodeUplink)
		if err != nil {
			return err
		}
		if s.cfg.Scenario == "groups" {
			hosts[i].At = s.cfg.scatter(random)
		}
	}
	tables := map[*memnet.Host][]peer.AddrInfo{}
	if s.cfg.Prefill {
		prefill(tables, hosts, 0, random)
	}

	for i, h := range hosts {
		cfg := node.Config{Host: h, Table: tables[h]}
		if lie, lies := lies[i]; lies {
			s.liars = append(s.liars, &liar.Host{Host: h, Lie: lie, SiteKey: s.site.Keys[0]})
			cfg.Host = s.liars[len(s.liars)-1]
		}
		if !s.cfg.usesDHT() {
			cfg.Search = s.cfg.search(h, hosts)
		}
		if i == 0 && (s.cfg.Trust == "signed" || s.cfg.Scenario == "purge") {
			cfg.Key = key
		}
		if i > 0 && !s.cfg.Prefill {
			cfg.Bootstrap = []peer.AddrInfo{*host.InfoFromHost(hosts[0])}
		}
		if err := cmp.Or(s.add(h, cfg), ctx.Err()); err != nil {
			return err
		}
		progress("starting nodes", i+1, len(hosts))
	}
	for i, n := range s.nodes {
		n.Join()
		progress("joining", i+1, len(hosts))
		// Nodes arrive one by one, and a site starts its own first.
		pause := 20 * time.Millisecond
		if s.cfg.Prefill && i > 0 {
			pause = 0
			runtime.Gosched()
		}
		if !task.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	return s.settle(ctx)
}

func (s *swarm) add(h *memnet.Host, cfg node.Config) error {
	cfg.Store, _ = store.Open(new(store.Memory), s.cfg.storeSize()) // Memory does not fail.
	cfg.Site, cfg.Origin, cfg.Count = s.site, nethttp.Origin{RoundTripper: s.origin}, s.count
	cfg.Log, cfg.UploadLimit, cfg.Web.Serves = slog.New(slog.DiscardHandler), uploadLimit, s.cfg.Scenario == "browsers"
	n, err := node.New(cfg)
	if err == nil {
		s.nodes = append(s.nodes, &member{n, h})
	}
	return err
}

// prefill gives each host what its table would hold after a long time up: for each
// bucket, a random sample of the hosts that belong there. The given hosts share
// their first depth bits.
func prefill(tables map[*memnet.Host][]peer.AddrInfo, hosts []*memnet.Host, depth int, random *rand.Rand) {
	if len(hosts) < 2 {
		return
	}
	var halves [2][]*memnet.Host
	for _, h := range hosts {
		bit := kbucket.ConvertPeerID(h.ID())[depth/8] >> (7 - depth%8) & 1
		halves[bit] = append(halves[bit], h)
	}
	for bit, half := range halves {
		others := halves[1-bit]
		for _, h := range half {
			for i := range min(bucketSize, len(others)) {
				j := i + random.IntN(len(others)-i)
				others[i], others[j] = others[j], others[i]
				tables[h] = append(tables[h], peer.AddrInfo{ID: others[i].ID(), Addrs: others[i].Addrs()})
			}
		}
	}
	prefill(tables, halves[0], depth+1, random)
	prefill(tables, halves[1], depth+1, random)
}

// settle waits until the traffic of joining has died down.
func (s *swarm) settle(ctx context.Context) error {
	// A node looks at its table once a second, so a shorter silence proves nothing.
	const quiet, patience = 1200 * time.Millisecond, 100
	last := int64(-1)
	for range patience {
		var total int64
		for _, n := range s.received() {
			total += n
		}
		if last >= 0 && total-last <= int64(len(s.nodes)/100) {
			return nil
		}
		last = total
		if !task.Sleep(ctx, quiet+4*s.cfg.RTT) {
			return ctx.Err()
		}
	}
	return fmt.Errorf("the %d nodes were still joining after two minutes; use --prefill", len(s.nodes))
}

// attack sets the liars on the nodes nearest a key, until it is stopped.
func (s *swarm) attack(ctx context.Context, key digest.Key) (stop func()) {
	var ids []peer.ID
	infos := map[peer.ID]peer.AddrInfo{}
	for _, n := range s.nodes {
		ids, infos[n.host.ID()] = append(ids, n.host.ID()), *host.InfoFromHost(n.host)
	}
	var nearest []peer.AddrInfo
	for _, id := range kbucket.SortClosestPeers(ids, kbucket.ConvertKey(string(key.Multihash())))[:min(len(ids), 3)] {
		nearest = append(nearest, infos[id])
	}
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	started := map[liar.Lie]int{}
	for _, h := range s.liars {
		started[h.Lie]++
		if started[h.Lie] <= attackers || !h.Lie.Attacks() {
			wg.Go(func() { h.Attack(ctx, key, nearest, attackInterval) })
		}
	}
	if len(s.liars) > 0 {
		task.Sleep(ctx, attackInterval+4*s.cfg.RTT) // They are there before the crowd.
	}
	return func() { cancel(); wg.Wait() }
}

// received returns how many requests each node has had from other peers.
func (s *swarm) received() []int64 {
	counts := make([]int64, len(s.nodes))
	for i, n := range s.nodes {
		counts[i] = n.Messages()
	}
	return counts
}

func (s *swarm) close() {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	var wg sync.WaitGroup
	for _, n := range s.nodes {
		n.host.Vanish()
	}
	for _, n := range s.nodes {
		wg.Go(func() { _, _ = n.Close(now), n.host.Close() }) // Neither has anything to save.
	}
	wg.Wait()
}
