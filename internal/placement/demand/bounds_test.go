package demand

import (
	"slices"
	"testing"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func nthKey(i int) digest.Key { return digest.Key{1, byte(i), byte(i >> 8)} }

func TestDemandIsCountedFor8192ObjectsAndNoMore(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	r, route := w.nodes["B"], w.site.Routes[0].ID
	for i := range 8191 {
		r.Read(w.now, nthKey(i), route, wire.Point{})
	}
	last, further := nthKey(8191), nthKey(8192)
	for range 11 {
		r.Read(w.now, last, route, wire.Point{})
		r.Read(w.now, further, route, wire.Point{})
	}
	if take := r.Tick(w.now).Take; len(take) != 1 || take[0].Key != last {
		t.Errorf("it takes %v, want the 8,192nd object alone", take)
	}
}

func TestAMessageHas256ObjectsAndTheRestFollow(t *testing.T) {
	for objects, want := range map[int][]int{256: {256}, 257: {256, 1}} {
		var outbox Outbox
		outbox.Add(Update{wire.Contact{ID: "A"}, &wire.Demand{Counts: make([]wire.Count, objects), Copies: make([]wire.Copy, objects)}})
		var counts, copies []int
		for m := outbox.Next("A"); m != nil; m = outbox.Next("A") {
			counts, copies = append(counts, len(m.Counts)), append(copies, len(m.Copies))
		}
		if !slices.Equal(counts, want) || !slices.Equal(copies, want) {
			t.Errorf("%d objects went as %v counts and %v copies", objects, counts, copies)
		}
	}
}

func TestAFifthReplicaWaitsForOneOfFourDownloads(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	r := w.nodes["B"]
	for i := range 5 * 11 {
		r.Read(w.now, nthKey(i%5), w.site.Routes[0].ID, wire.Point{})
	}
	first := r.Tick(w.now).Take
	if more := r.Tick(w.now).Take; len(first) != 4 || len(more) != 0 {
		t.Fatalf("it takes %d, and then %d more", len(first), len(more))
	}
	r.Taken(w.now, first[0].Key)
	if later := r.Tick(w.now).Take; len(later) != 1 || slices.Contains(first, later[0]) {
		t.Errorf("with one done it takes %v", later)
	}
}
