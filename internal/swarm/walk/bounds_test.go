package walk

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// walkerThatKnows returns the walker of a node that has one other in its table.
func walkerThatKnows(t *testing.T, own, other peer.ID) *Walker {
	h, err := new(memnet.Network).NewHost(own, 1e9)
	swarmtest.Must(t, err)
	t.Cleanup(func() { h.Close() })
	self := contact.NewSelf(h, func() bool { return false })
	table, err := routing.NewTable(self, []peer.AddrInfo{{ID: other}})
	swarmtest.Must(t, err)
	t.Cleanup(func() { table.Close() })

	s := swarmtest.Site(t, `{"site": "a", "routes": [{"match": "https://a.example/*"}]}`)
	current, joined, tasks := func() *site.Site { return s }, make(chan struct{}), task.NewGroup()
	close(joined)
	t.Cleanup(tasks.Close)
	return &Walker{
		Self: self, Site: current, Table: table, Tasks: tasks, Joined: joined,
		Reputation: reputation.New(table, slog.New(slog.DiscardHandler)),
		Client:     rpc.NewClient(rpc.ClientConfig{Self: self, Site: current}),
	}
}

func TestAWalkEndsWithWhatItHasFoundAfter64Nodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const target = "target"
		var ids []peer.ID
		for n := range 100 {
			id, _ := multihash.Sum(fmt.Append(nil, n), multihash.SHA2_256, -1)
			ids = append(ids, peer.ID(id))
		}
		// The furthest walks, and each node names only the next nearer one.
		ids = kbucket.SortClosestPeers(ids, kbucket.ConvertKey(target))
		slices.Reverse(ids)
		var visits atomic.Int64
		nearest, err := Walk[struct{}]{
			Target: []byte(target), Breadth: SearchBreadth, Width: routing.Concurrency, HedgeDelay: time.Second,
			Visit: func(_ context.Context, to wire.Contact) (_ struct{}, nearer []wire.Contact, _ error) {
				visits.Add(1)
				if next := slices.Index(ids, peer.ID(to.ID)) + 1; next < len(ids) {
					nearer = []wire.Contact{{ID: wire.PeerID(ids[next])}}
				}
				return struct{}{}, nearer, nil
			},
			Next: ToTheEnd[struct{}],
		}.Run(t.Context(), walkerThatKnows(t, ids[0], ids[1]))
		swarmtest.Must(t, err)
		synctest.Wait()
		if got := slices.Index(ids, peer.ID(nearest[0].ID)); visits.Load() != 64 || got != 64 {
			t.Errorf("it visited %d nodes, and found node %d nearest", visits.Load(), got)
		}
	})
}
