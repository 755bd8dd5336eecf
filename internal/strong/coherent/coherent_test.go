package coherent

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/history"
)

const (
	local  = policy.FromLocal
	other  = policy.FromNode
	origin = policy.FromOrigin
)

func TestAWriteWaitsForTheSynchronousEdgesAlone(t *testing.T) {
	inWorld(t, 50*ms, []complex128{10, 40, 100, -30i}, func(w *world) {
		home, near, middle, far := w.nodes[0], w.nodes[1], w.nodes[2], w.nodes[3]
		if got, want := home.status(), (Status{Home, 4, 3}); got != want || far.status().State != Asynchronous || near.status().State != Synchronous {
			t.Fatalf("got %v, %v and %v", got, near.status(), far.status())
		}
		near.expect(1, 0, origin, 10*ms)
		near.expect(1, 0, local, 0)
		near.expect(2, 0, origin, 10*ms)
		far.expect(1, 0, other, 60*ms+40*ms) // through the middle edge, from the home's cache
		far.expect(1, 0, other, 60*ms)
		middle.expect(1, 0, local, 0)

		if took := home.write(1, 7); took != 40*ms {
			t.Errorf("the write took %v", took)
		}
		far.expect(1, 7, origin, 100*ms) // before it has been told
		near.expect(1, 7, other, 10*ms)
		near.expect(2, 0, local, 0)
	})
}

func TestAnAbortIsUndone(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		home, edge := w.nodes[0], w.nodes[1]
		edge.expect(1, 0, origin, 10*ms)
		edge.expect(2, 0, origin, 10*ms)
		for register := range 3 {
			go func() { _ = home.try(change{register, 7, Aborted, time.Second}) }()
		}
		time.Sleep(100 * ms)
		edge.expect(1, 0, origin, 10*ms)
		time.Sleep(time.Second)
		edge.expect(2, 0, local, 0)
	})
}

func TestASlowReadDoesNotFillTheCacheAfterAWrite(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		home, edge := w.nodes[0], w.nodes[1]
		w.slowBy(func() time.Duration { return 5 * time.Second }) // longer than any silence that is borne
		go edge.expect(1, 0, origin, 5*time.Second+10*ms)
		time.Sleep(100 * ms)
		w.slowBy(func() time.Duration { return 6 * time.Second })
		home.write(1, 7)
		go edge.expect(1, 7, origin, 6*time.Second+10*ms) // It may not share the first.
		time.Sleep(5500 * ms)
		for _, n := range w.nodes {
			if value, _, _ := n.tryRead(w.Context(), 1); value != 7 {
				t.Errorf("read %d", value)
			}
		}
		time.Sleep(10 * time.Second)
	})
}

func TestACutOffEdgeStopsAnsweringBeforeAWriteGoesOnWithoutIt(t *testing.T) {
	inWorld(t, time.Second, []complex128{10, 20}, func(w *world) {
		home, edge := w.nodes[0], w.nodes[1]
		edge.expect(1, 0, origin, 10*ms)
		edge.expect(2, 0, origin, 10*ms)
		edge.Partition(1)
		if took := home.write(1, 7); took < defaultTerm*3/4 || took > defaultTerm*9/8 {
			t.Errorf("the write took %v", took)
		}
		if value, _, err := edge.tryRead(w.Context(), 1); !errors.Is(err, ErrUnreachable) {
			t.Errorf("read %d, %v", value, err)
		}
		if took := home.write(1, 8); took != 20*ms || home.status().Edges != 1 || edge.status().State != Excluded {
			t.Errorf("the next took %v, with %v and %v", took, home.status(), edge.status())
		}

		edge.Partition(0)
		time.Sleep(10 * time.Second)
		edge.expect(1, 8, origin, 10*ms)
		edge.expect(1, 8, local, 0)
		edge.expect(2, 0, other, 10*ms) // Its own copy has been dropped.
	})
}

func TestAnEdgeThatLeavesHoldsNoWriteUp(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		w.nodes[1].cluster.Load().Close()
		if took := w.nodes[0].write(1, 7); took > 10*ms {
			t.Errorf("the write took %v", took)
		}
		if _, _, err := w.nodes[1].tryRead(w.Context(), 1); !errors.Is(err, ErrOutside) {
			t.Error(err)
		}
	})
}

func TestARestartedHomeWaitsOutTheLeasesThatItHasForgotten(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		home, edge := w.nodes[0], w.nodes[1]
		edge.expect(1, 0, origin, 10*ms)
		edge.Partition(1)
		home.kill(0)
		edge.expect(1, 0, local, 0)
		home.write(1, 7)
		if value, _, err := edge.tryRead(w.Context(), 1); err == nil {
			t.Errorf("read %d", value)
		}
	})
}

func TestARestartedHomeAllowsForACommitThatWasOnItsWay(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		_ = w.nodes[0].try(change{1, 7, InDoubt, 8 * time.Second})
		w.nodes[0].kill(0)
		time.Sleep(7 * time.Second)
		w.nodes[1].expect(1, 0, origin, 10*ms)
		time.Sleep(2 * time.Second)
		w.nodes[1].expect(1, 7, origin, 10*ms)
	})
}

func TestEdgesThatJoinTheSetTogetherDoNotWaitForEachOther(t *testing.T) {
	inWorld(t, 0, []complex128{100 + 20i, 100 - 20i}, func(w *world) {
		w.layout.Threshold = time.Second
		w.nodes[0].cluster.Load().Arrange(w.layout)
		ctx, cancel := context.WithTimeout(w.Context(), time.Minute)
		defer cancel()
		var readers sync.WaitGroup
		for register := range 200 {
			for _, n := range w.nodes[1:] {
				readers.Go(func() {
					if _, _, err := n.tryRead(ctx, register); err != nil {
						t.Error(err)
					}
				})
			}
			time.Sleep(5 * ms)
		}
		readers.Wait()
	})
}

func TestAnEdgeCanHaveEverythingVoided(t *testing.T) {
	inWorld(t, time.Second, []complex128{10, 20}, func(w *world) {
		w.nodes[1].expect(1, 0, origin, 10*ms)
		w.nodes[2].cluster.Load().Invalidate()
		time.Sleep(time.Second)
		w.nodes[1].expect(1, 0, origin, 10*ms)
	})
}

func TestAWriteInDoubtKeepsItsTablesOutOfTheCacheForAWhile(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		home, edge := w.nodes[0], w.nodes[1]
		_ = home.try(change{1, 7, InDoubt, 5 * time.Second})
		edge.expect(1, 0, origin, 10*ms)
		time.Sleep(6 * time.Second)
		edge.expect(1, 7, origin, 10*ms)
		time.Sleep(6 * time.Second)
		edge.expect(1, 7, origin, 10*ms)
		edge.expect(1, 7, local, 0)
	})
}

func TestACrowdSharesReadsOfTheSource(t *testing.T) {
	inWorld(t, 15*ms, []complex128{10, 20, -30}, func(w *world) {
		w.slowBy(func() time.Duration { return 100 * ms })
		crowd := func() int {
			before := w.sourceReads()
			var readers sync.WaitGroup
			for i := range 400 {
				readers.Go(func() {
					time.Sleep(time.Duration(i) * ms / 8)
					if _, _, err := w.nodes[i%4].tryRead(w.Context(), 1); err != nil {
						t.Error(err)
					}
				})
			}
			readers.Wait()
			return w.sourceReads() - before
		}
		if n := crowd(); n != 1 {
			t.Errorf("%d reads of the source", n)
		}
		_ = w.nodes[0].try(change{1, 7, InDoubt, 0})
		if n := crowd(); n > 3*maxFlights {
			t.Errorf("%d reads of the source during a write", n)
		}
	})
}

func TestAReaderThatGivesUpDoesNotFailThoseWhoShareItsRead(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		w.slowBy(func() time.Duration { return time.Second })
		ctx, cancel := context.WithTimeout(w.Context(), 500*ms)
		defer cancel()
		go func() { _, _, _ = w.nodes[1].tryRead(ctx, 1) }()
		time.Sleep(10 * ms)
		w.nodes[1].expect(1, 0, origin, time.Second)
	})
}

func TestAStrangerIsRefused(t *testing.T) {
	inWorld(t, time.Second, []complex128{10}, func(w *world) {
		n := w.nodes[1]
		n.cluster.Load().Close()
		stranger := New(Config{Host: n.Host, Log: slog.New(slog.DiscardHandler), Credential: []byte("theirs")})
		stranger.Arrange(w.layout)
		n.cluster.Store(stranger)
		time.Sleep(time.Second)
		_, _, read := n.tryRead(w.Context(), 1)
		for _, err := range []error{read, n.try(change{1, 7, Committed, 0})} {
			if err == nil || !strings.Contains(err.Error(), errUnknownKey.Error()) {
				t.Error(err)
			}
		}
		if edges := w.nodes[0].status().Edges; edges != 0 {
			t.Errorf("%d edges", edges)
		}
	})
}

func TestWhichWritesVoidWhichReads(t *testing.T) {
	for _, c := range []struct {
		written, read string
		voids         bool
	}{{"a", "a", true}, {"a", "b", false}, {"a b", "B c", true}, {"", "a", true}, {"a", "", true}, {"", "", true}} {
		l := versionTable{stamp: stamp{1, 1}}
		l.open(slotsWritten(strings.Fields(c.written)))
		l.close(slotsWritten(strings.Fields(c.written)), 2, true)
		if l.unchangedSince(stamp{1, 1}, slotsRead(strings.Fields(c.read))) == c.voids || l.unchangedSince(stamp{2, 9}, nil) {
			t.Errorf("%+v", c)
		}
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	c, value := newCache(), make([]byte, 1<<20)
	for i := range 200 {
		c.put(digest.Key{byte(i / 2)}, entry{value: value, until: time.Now().Add(time.Hour)})
	}
	if c.entries.Len() != 63 || c.size != 63*(len(value)+entryCost) {
		t.Errorf("%d entries, of %d bytes", c.entries.Len(), c.size)
	}
}

func TestTheThresholdFollowsTheMixAndDoesNotFlap(t *testing.T) {
	inWorld(t, adaptive, []complex128{5, 20, 25, 140, 150}, func(w *world) {
		random := rand.New(rand.NewPCG(1, 2))
		// sizes returns those that the set has had, a request every 20 ms.
		sizes := func(writes float64, span time.Duration) (sizes []int) {
			var requests sync.WaitGroup
			defer requests.Wait()
			for range span / (20 * ms) {
				n, register := w.nodes[1+random.IntN(5)], random.IntN(20)
				if random.Float64() < writes {
					requests.Go(func() { n.write(100+register, 1) })
				} else {
					requests.Go(func() { _, _, _ = n.tryRead(w.Context(), register) })
				}
				time.Sleep(20 * ms)
				sizes = slices.Compact(append(sizes, w.nodes[0].status().Synchronous))
			}
			return sizes
		}
		for _, phase := range []struct {
			writes      float64
			least, most int
		}{{0.02, 5, 5}, {0.9, 0, 1}, {0.02, 5, 5}, {0.36, 1, 3}, {0.277, 1, 5}} { // At the last, 3 and 5 cost the same.
			sizes(phase.writes, 40*time.Second)
			if got := sizes(phase.writes, 60*time.Second); len(got) > 2 || got[len(got)-1] < phase.least || got[len(got)-1] > phase.most {
				t.Errorf("with %v writes the set had the sizes %v", phase.writes, got)
			}
		}
	})
}

// storm has clients at every node read and write while nodes are cut off and killed.
func storm(w *world, seed uint64) *history.History {
	h := new(history.History)
	ctx, stop := context.WithCancel(w.Context())
	w.slowBy(func() time.Duration { return time.Duration(rand.ExpFloat64() * float64(20*ms)) })
	var clients sync.WaitGroup
	for i := range 2 * len(w.nodes) {
		n, random := w.nodes[i/2], rand.New(rand.NewPCG(seed, uint64(i)))
		clients.Go(func() {
			for task.Sleep(ctx, time.Duration(random.IntN(200))*ms) {
				register := random.IntN(3)
				if i%2 == 0 || random.IntN(4) > 0 {
					h.Read(register, func() (int, error) {
						value, _, err := n.tryRead(ctx, register)
						return value, err
					})
					continue
				}
				outcome := map[int]Outcome{0: Committed, 1: Committed, 2: Aborted}[random.IntN(3)]
				if random.IntN(100) == 0 {
					outcome = InDoubt
				}
				h.Write(register, func(value int) error {
					return n.try(change{register, value, outcome, time.Duration(random.IntN(50)) * ms})
				})
			}
		})
	}
	random := rand.New(rand.NewPCG(seed, 99))
	for range 8 {
		time.Sleep(time.Duration(3000+random.IntN(5000)) * ms)
		n, span := w.nodes[random.IntN(len(w.nodes))], time.Duration(random.IntN(5000))*ms
		if random.IntN(3) == 0 {
			n.kill(span / 4)
			continue
		}
		with := w.nodes[random.IntN(len(w.nodes))]
		n.Partition(1)
		with.Partition(1)
		time.Sleep(span)
		n.Partition(0)
		with.Partition(0)
	}
	stop()
	clients.Wait()
	time.Sleep(time.Second)
	return h
}

func TestStormsAreLinearizableWithLeasesAndNotWithout(t *testing.T) {
	for _, leaseless := range []bool{false, true} {
		var failures int
		for seed := range uint64(6) {
			threshold := []time.Duration{adaptive, 50 * ms, time.Second}[seed%3]
			inWorld(t, threshold, []complex128{5, 40, 60, 150i}, func(w *world) {
				h := storm(w, seed)
				if reads, writes, aborts := h.Counts(); reads < 1000 || writes < 50 || aborts < 20 {
					t.Errorf("only %d reads, %d writes and %d aborts", reads, writes, aborts)
				}
				if !h.Linearizable() {
					failures++
				}
			}, func(w *world) { w.leaseless = leaseless })
		}
		t.Logf("leaseless %v: %d of 6 histories are not linearizable", leaseless, failures)
		if (failures > 0) != leaseless {
			t.Fail()
		}
	}
}
