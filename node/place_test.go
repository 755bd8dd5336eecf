package node

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/demand"
	"github.com/crowdcache/crowdcache/internal/placement/group"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/internal/tools/visitor"
)

// continents has three landmarks, and from index 3 a chain of nodes that leads far from the first.
func continents() []complex128 {
	return []complex128{0, 120i, 150 - 90i, 60, 130 + 5i, 200, 260 + 10i, 280 - 5i}
}

func (w *world) expectPredictions(nodes ...int) {
	w.Helper()
	for _, i := range nodes {
		for _, j := range nodes {
			if off := w.nodes[i].self.At().To(w.nodes[j].self.At()) - w.hosts[i].RTT(w.hosts[j].Machine); off.Abs() > coord.Near {
				w.Errorf("from %d to %d the coordinates are %v off", i, j, off)
			}
		}
	}
}

func TestCoordinatesAndZonesOutliveALandmark(t *testing.T) {
	inWorld(t, "", continents(), func(w *world) {
		w.expectPredictions(0, 1, 2, 3, 4, 5, 6, 7)
		w.hosts[2].Vanish()
		time.Sleep(2 * placement.Remeasure)
		w.start(w.host(-40 + 30i))
		time.Sleep(time.Minute)
		w.expectPredictions(0, 1, 3, 4, 5, 6, 7)
		w.expectPredictions(0, 1, 8)
		for i, n := range w.nodes {
			v := n.Stats().Zones
			if i != 2 && (!v.Owns || len(v.Neighbours) < 2 || slices.ContainsFunc(v.Neighbours, wire.Is(wire.PeerID(w.hosts[2].ID())))) {
				w.Errorf("node %d has the zone %+v", i, v)
			}
		}
	})
}

func TestAReloadTurnsZonesOffAndOn(t *testing.T) {
	inWorld(t, "", continents(), func(w *world) {
		n, s := w.nodes[4], *w.site
		for _, s.Placement.Replicas = range []bool{false, true} {
			n.SetSite(new(s), nil)
			time.Sleep(30 * time.Second)
			if known := slices.ContainsFunc(w.nodes[3].Stats().Zones.Neighbours, wire.Is(wire.PeerID(n.id()))); known != s.Placement.Replicas || n.Stats().Zones.Owns != known {
				w.Errorf("with replicas %t its zone is %+v", s.Placement.Replicas, n.Stats().Zones)
			}
		}
	})
}

// A traveller is a page at some place, which gives nothing to others.
type traveller struct {
	page
	w        *world
	machine  *memnet.Machine
	attached chan string
}

func (p *traveller) Dial(ctx context.Context, url string) (link.Conn, error) {
	i, _ := strconv.Atoi(url)
	if !task.Sleep(ctx, 3*p.machine.RTT(p.w.hosts[i].Machine)) {
		return nil, ctx.Err()
	}
	own, nodes := memnet.Pipe(p.machine, p.w.hosts[i].Machine)
	go p.w.nodes[i].Attach(nodes)
	return own, nil
}

func (p *traveller) Attached(url string, _ int) { p.attached <- url }
func (*traveller) Uploads() bool                { return false }

// visit has a new browser read a path, and returns its node and how long the read took.
func (w *world) visit(at complex128, path string, nodes ...string) (string, time.Duration) {
	p := &traveller{page: page{Origin: w}, w: w, machine: w.net.NewMachine(1e9), attached: make(chan string, 2)}
	p.machine.At = at * 1e6
	s := *w.site
	s.Nodes = nodes
	copies, _ := store.Open(new(store.Memory), 1<<20)
	v := visitor.New(&s, copies, nodes, p)
	defer v.Close()
	return <-p.attached, w.read(v.Engine(), path)
}

func TestABrowserAttachesToItsNearestNode(t *testing.T) {
	inWorld(t, "", continents(), func(w *world) {
		w.read(w.nodes[0].engine, "a")
		if node, _ := w.visit(190, "a", "3", "4", "6", "5", "7"); node != "5" {
			w.Errorf("it chose node %s", node)
		}
	})
}

func (w *world) replicas() (at []int) {
	for i, n := range w.nodes {
		if n.cfg.Store.Replicas() > 0 {
			at = append(at, i)
		}
	}
	return at
}

func TestACrowdDrawsAReplicaWhichGoesWithIt(t *testing.T) {
	inWorld(t, `, "upper": 10`, continents(), func(w *world) {
		w.read(w.nodes[0].engine, "a")
		time.Sleep(10 * time.Second)
		for _, n := range w.nodes[1:] { // The chunks that were handed over would hide the distance.
			for _, rec := range n.cfg.Store.Recent(1, func(store.Record) bool { return true }) {
				n.cfg.Store.Delete(rec.FMD.Key)
			}
		}

		var took []time.Duration
		for range 40 {
			_, d := w.visit(280, "a", "7")
			took = append(took, d)
			time.Sleep(200 * time.Millisecond)
		}
		if !slices.Contains(w.replicas(), 7) || took[0] < 280*time.Millisecond || took[39] > 20*time.Millisecond {
			w.Errorf("the replicas are at %v, and the reads took %v", w.replicas(), took)
		}

		// A node that has counted nothing has heard of them, and reads from a near one.
		newcomer := w.start(w.host(285 + 30i))
		time.Sleep(demand.Window / 2) // Its pings and its search for a zone cross the world several times.
		before := w.nodes[0].Stats().Uploaded
		if d := w.read(newcomer.engine, "a"); w.nodes[0].Stats().Uploaded > before || d > 200*time.Millisecond {
			w.Errorf("a node beside the crowd took %v", d)
		}

		time.Sleep(2 * demand.Window)
		if w.replicas() != nil || w.fetches.Load() != 1 {
			w.Errorf("afterwards the replicas are at %v, and the origin has had %d requests", w.replicas(), w.fetches.Load())
		}
	})
}

func TestAHolderAtItsUploadLimitStillFeedsAReplica(t *testing.T) {
	inWorld(t, "", continents()[:1], func(w *world) {
		n := w.start(w.host(0), func(cfg *Config) { cfg.UploadLimit = chunk.Size })
		w.read(n.engine, "a")
		time.Sleep(time.Minute) // It has handed its chunks over.
		f := n.engine.Offer(w.key())
		send := func(replica bool) error {
			m := &wire.RequestChunk{Key: f.Key, IDs: f.Body.IDs[:1], Replica: replica}
			return n.transfer.Serve(w.Context(), wire.Contact{ID: "reader"}, m, func(wire.Message) error { return nil })
		}
		var wg sync.WaitGroup
		defer wg.Wait()
		for range 10 {
			wg.Go(func() { _ = send(false) })
		}
		time.Sleep(time.Millisecond)
		if send(false) == nil || send(true) != nil {
			w.Error("the queue is not full, or the replica waits in it")
		}
	})
}

// grouped returns a world whose nodes 3 to 5 are close, and have read enough to have groups.
func grouped(t *testing.T, test func(w *world, a, b *Node)) {
	inWorld(t, `, "upper": 0`, []complex128{0, 200i, -200i, 300, 320, 300 + 30i}, func(w *world) {
		for i := 3; i < 6; i++ {
			for j := range placement.GroupAfter {
				w.read(w.nodes[i].engine, fmt.Sprint(i, "-", j))
			}
		}
		time.Sleep(10 * time.Second)
		test(w, w.nodes[3], w.nodes[4])
	})
}

func TestAHitInTheGroupTakesOneRoundTrip(t *testing.T) {
	grouped(t, func(w *world, a, b *Node) {
		if members := a.Stats().Group; len(members) != 2 || members[0].ID != wire.PeerID(b.id()) {
			w.Fatalf("the group is %v", members)
		}
		w.read(b.engine, "later")
		time.Sleep(time.Second)
		for _, path := range []string{"4-0", "later"} {
			if took := w.read(a.engine, path); took > 25*time.Millisecond {
				w.Errorf("%s took %v", path, took)
			}
		}
	})
}

func TestAGroupGetsOverALostUpdateAndALostMember(t *testing.T) {
	grouped(t, func(w *world, a, b *Node) {
		w.hosts[3].Partition(1)
		w.read(b.engine, "unheard")
		time.Sleep(5 * time.Second)
		w.hosts[3].Partition(0)
		time.Sleep(2 * group.Renewal)
		if took := w.read(a.engine, "unheard"); took > 25*time.Millisecond {
			w.Errorf("it took %v", took)
		}

		w.hosts[4].Vanish()
		if took := w.read(a.engine, "4-1"); took > w.site.Wait+100*time.Millisecond {
			w.Errorf("with its holder gone it took %v", took)
		}
		if took := w.read(a.engine, "5-1"); took > 50*time.Millisecond || a.reputation.Good(b.self.ID()) {
			w.Errorf("the lost member is still asked, or holds another up by %v", took)
		}
		time.Sleep(2 * group.Renewal)
		if len(a.Stats().Group) != 1 {
			w.Errorf("the group is %v", a.Stats().Group)
		}
	})
}

func TestAFullStoreKeepsAMembersObjectOnlyAfterBetaReads(t *testing.T) {
	grouped(t, func(w *world, a, b *Node) {
		for i := 0; !a.cfg.Store.Full(60_000); i++ {
			w.read(a.engine, fmt.Sprint("filler", i))
		}
		w.read(b.engine, "hot")
		time.Sleep(time.Second)
		fromMember := 0
		for range 10 {
			if w.read(a.engine, "hot") > 0 {
				fromMember++
			}
		}
		if fromMember != w.site.Placement.Beta+1 {
			w.Errorf("%d reads went to the member", fromMember)
		}
	})
}
