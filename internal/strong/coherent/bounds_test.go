package coherent

import (
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestACacheHolds64MiBAndThenEvictsTheLeastRecentlyUsed(t *testing.T) {
	c, value := newCache(), make([]byte, 1<<20-entryCost+1)
	put := func(key byte, extra int) {
		c.put(digest.Key{key}, entry{value: value[:1<<20-entryCost+extra], until: forever()})
	}
	for key := range byte(64) {
		put(key, 0)
	}
	if c.lookup(digest.Key{0}, nil).value == nil {
		t.Fatal("64 MiB do not fit")
	}
	put(63, 1)
	if c.entries.Len() != 63 || c.entries.Contains(digest.Key{1}) {
		t.Errorf("a byte more leaves %d entries, and the least recently used: %t", c.entries.Len(), c.entries.Contains(digest.Key{1}))
	}
}

func TestAHomeTakes128EdgesAndAFurtherOneCachesNothing(t *testing.T) {
	inWorld(t, time.Second, []complex128{10, 20}, func(w *world) {
		home, last, further := w.nodes[0], w.nodes[1], w.nodes[2]
		last.cluster.Load().Close()
		further.cluster.Load().Close()
		time.Sleep(time.Second)
		// Whole edges would each measure their distance to all the others.
		for i := range 127 {
			swarmtest.Must(w, home.cluster.Load().role.Load().home.admit(&member{id: peer.ID(fmt.Sprint("other", i))}))
		}
		for _, n := range []*node{last, further} {
			n.start()
			time.Sleep(5 * time.Second)
		}
		if home.status().Edges != 128 || last.status().State != Synchronous || further.status().State != Excluded {
			w.Fatalf("the home is %+v, the 128th edge %s, and the next %s", home.status(), last.status().State, further.status().State)
		}
		last.expect(1, 0, policy.FromOrigin, 10*ms)
		last.expect(1, 0, policy.FromLocal, 0)
		further.expect(1, 0, policy.FromNode, 20*ms)
		further.expect(1, 0, policy.FromNode, 20*ms)
	})
}

func TestAnEdgeRuns112ReadsAnd112WritesAndFurtherOnesWaitTheirTurn(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		edge := w.nodes[1]
		w.slowBy(func() time.Duration { return time.Second })
		var running sync.WaitGroup
		for i := range 113 {
			running.Go(func() {
				if _, _, err := edge.tryRead(w.Context(), i); err != nil {
					w.Error(err)
				}
			})
			running.Go(func() {
				if err := edge.try(change{1000 + i, 1, Committed, time.Second}); err != nil {
					w.Error(err)
				}
			})
		}
		written := func() int {
			w.mu.Lock()
			defer w.mu.Unlock()
			return len(w.registers)
		}
		time.Sleep(500 * ms)
		if w.sourceReads() != 112 {
			w.Errorf("%d reads began at once", w.sourceReads())
		}
		time.Sleep(time.Second)
		if written() != 112 {
			w.Errorf("%d writes ran at once", written())
		}
		running.Wait()
		if w.sourceReads() != 113 || written() != 113 {
			w.Errorf("in the end there were %d reads and %d writes", w.sourceReads(), written())
		}
	})
}

func TestTablesShare1022SlotsAndAWriteVoidsItsWholeSlot(t *testing.T) {
	bySlot := map[int][]int{}
	for table := range 20_000 {
		slot := slotsOf([]string{strconv.Itoa(table)})[0]
		bySlot[slot] = append(bySlot[slot], table)
	}
	if len(bySlot) != 1022 {
		t.Fatalf("the tables are in %d slots", len(bySlot))
	}
	written, sharing, apart := bySlot[firstTable][0], bySlot[firstTable][1], bySlot[firstTable+1][0]
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		edge := w.nodes[1]
		edge.expect(sharing, 0, policy.FromOrigin, 10*ms)
		edge.expect(apart, 0, policy.FromOrigin, 10*ms)
		edge.write(written, 1)
		time.Sleep(time.Second)
		edge.expect(sharing, 0, policy.FromOrigin, 10*ms)
		edge.expect(apart, 0, policy.FromLocal, 0)
	})
}
