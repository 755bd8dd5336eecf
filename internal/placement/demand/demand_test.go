package demand

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A town has these zones, and the first copy at E:
//
//	a b c d e
//	A B C D E
type town struct {
	*testing.T
	site    *site.Site
	now     time.Time
	nodes   map[wire.PeerID]*resident
	updates int
}

type resident struct {
	*town
	*Tracker
	view  zone.View
	holds bool
}

func (r *resident) Site() *site.Site       { return r.site }
func (r *resident) Zones() zone.View       { return r.view }
func (r *resident) Offers(digest.Key) bool { return r.holds }

func newTown(t *testing.T, route string) *town {
	w := &town{
		T: t, now: time.Unix(1e9, 0), nodes: map[wire.PeerID]*resident{},
		site: swarmtest.Site(t, `{"site": "a", "routes": [{"match": "https://a.example/*", `+route+`}]}`),
	}
	var all []wire.Contact
	for i, id := range strings.Split("abcdeABCDE", "") {
		all = append(all, wire.Contact{ID: wire.PeerID(id), At: wire.Point{X: 20_000 * (1 + i%5), Y: 20_000 * (1 + i/5)}})
	}
	for _, c := range all {
		w.add(zone.View{Self: c, Owns: true, Neighbours: zone.Borders(c.At, all)}).holds = c.ID == "E"
	}
	return w
}

func (w *town) add(v zone.View) *resident {
	r := &resident{town: w, view: v}
	r.Tracker, w.nodes[v.Self.ID] = New(r), r
	return r
}

func (w *town) read(id wire.PeerID, times int) {
	for range times {
		w.nodes[id].Read(w.now, digest.Key{}, w.site.Routes[0].ID, w.nodes["E"].view.Self.At)
	}
}

func (w *town) pass(span time.Duration) {
	for end := w.now.Add(span); w.now.Before(end); w.now = w.now.Add(Interval) {
		done := map[wire.PeerID]Work{}
		for id, r := range w.nodes {
			done[id] = r.Tick(w.now)
		}
		for id, work := range done {
			r := w.nodes[id]
			for _, l := range work.Send {
				w.updates++
				r.Receive(w.now, l.To.ID, w.nodes[l.To.ID].Receive(w.now, id, l.Demand))
			}
			if len(work.Take) > 0 {
				r.holds = true
				r.Taken(w.now, digest.Key{})
			}
			r.holds = r.holds && (len(work.Drop) == 0 || id == "E")
		}
	}
}

func (w *town) counts() map[wire.PeerID]int {
	counts := map[wire.PeerID]int{}
	for id, r := range w.nodes {
		if o := r.objects[digest.Key{}]; o != nil && o.total > 0 {
			counts[id] = o.total
		}
	}
	return counts
}

func (w *town) expectNearest(id, want wire.PeerID) {
	w.Helper()
	if got, _ := w.nodes[id].Nearest(digest.Key{}); got.ID != want {
		w.Errorf("%s knows of %q, want %q", id, got.ID, want)
	}
}

func TestThePathAndItsNeighboursCountAndTheLastHopCountsDouble(t *testing.T) {
	w := newTown(t, `"upper": 1000`)
	w.pass(time.Second)
	w.updates = 0
	w.read("B", 100)
	w.pass(5 * time.Second)
	want := map[wire.PeerID]int{"A": 100, "B": 100, "C": 100, "D": 200, "E": 100, "b": 100, "c": 100, "d": 100}
	if got := w.counts(); !maps.Equal(got, want) {
		t.Errorf("the counts are %v", got)
	}
	if w.updates > 30 {
		t.Errorf("100 requests took %d messages", w.updates)
	}
	w.pass(Window)
	if len(w.counts()) > 0 {
		t.Errorf("after a window the counts are %v", w.counts())
	}
}

func TestAReplicaComesAboveUpperIsMadeKnownAndGoesBelowLower(t *testing.T) {
	w := newTown(t, `"upper": 10, "lower": 3`)
	w.read("B", 5)
	w.pass(5 * time.Second)
	if w.nodes["D"].holds {
		t.Fatal("a replica at the threshold")
	}
	w.read("B", 1)
	w.pass(5 * time.Second)
	if !w.nodes["D"].holds || w.nodes["C"].holds {
		t.Fatalf("with the counts %v, only D should have one", w.counts())
	}
	w.expectNearest("a", "D")

	for range 12 {
		w.nodes["D"].Served(w.now, digest.Key{})
		w.pass(Window / 4)
	}
	if !w.nodes["D"].holds {
		t.Fatal("it was dropped between the thresholds")
	}
	w.pass(2 * Window)
	if w.nodes["D"].holds {
		t.Fatal("it outlasts the demand")
	}
	w.expectNearest("a", "")
	for id, r := range w.nodes {
		if work := r.Tick(w.now); work.Rest != 0 {
			t.Errorf("%s is not at rest", id)
		}
	}
}

func TestWordOfACopyGoesWithItsHoldersZone(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	w.read("B", 6)
	w.pass(5 * time.Second)
	delete(w.nodes, "D")
	var rest []wire.Contact
	for _, r := range w.nodes {
		rest = append(rest, r.view.Self)
	}
	for _, r := range w.nodes {
		r.view.Neighbours = zone.Borders(r.view.Self.At, rest)
	}
	w.pass(3 * time.Second)
	for id := range w.nodes {
		w.expectNearest(id, "")
	}
}

func TestATenantsDemandReachesItsOwner(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	owner := w.nodes["A"].view.Self
	for _, id := range []wire.PeerID{"x", "y", "z"} {
		w.add(zone.View{Self: wire.Contact{ID: id, At: owner.At}, Neighbours: []wire.Contact{owner}})
		w.read(id, 4)
	}
	w.pass(3 * time.Second)
	w.read("x", 1)
	w.pass(time.Second)
	w.expectNearest("x", "A")
	if w.nodes["x"].holds {
		t.Error("the tenant took a replica of its own")
	}
}

func TestRoutesWithNoReplicasAreNotCounted(t *testing.T) {
	for _, route := range []string{`"upper": 0`, `"reshare": false`} {
		w := newTown(t, route)
		w.read("B", 100)
		w.pass(3 * time.Second)
		if len(w.counts()) > 0 {
			t.Errorf("%s: %v", route, w.counts())
		}
	}
}

func TestAFloodOfKeysIsBounded(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	m := new(wire.Demand)
	for i := range 2 * maxObjects {
		m.Counts = append(m.Counts, wire.Count{Key: digest.Key{1, byte(i), byte(i >> 8)}, Route: w.site.Routes[0].ID, N: 1 << 62, Toward: w.nodes["E"].view.Self.At})
	}
	r := w.nodes["B"]
	r.Receive(w.now, "stranger", m)
	work := r.Tick(w.now)
	if len(r.objects) != maxObjects || len(work.Take) != maxTaking || len(r.Tick(w.now).Take) > 0 {
		t.Errorf("it counts %d, and takes %d", len(r.objects), len(work.Take))
	}
}

func TestANewNeighbourHearsOfEveryCopy(t *testing.T) {
	const hot = 3*perMessage + 1
	w := newTown(t, `"upper": 10`)
	holder, newcomer := w.nodes["E"], w.nodes["D"]
	for i := range 11 * hot {
		holder.Read(w.now, digest.Key{1, byte(i % hot), byte(i % hot >> 8)}, w.site.Routes[0].ID, wire.Point{})
	}
	holder.Tick(w.now)
	holder.Lost("D")
	var outbox Outbox
	outbox.Add(holder.Tick(w.now).Send[0])
	for m := outbox.Next("D"); m != nil; m = outbox.Next("D") {
		if len(m.Copies) > perMessage {
			t.Fatalf("a message has %d copies", len(m.Copies))
		}
		newcomer.Receive(w.now, "E", m)
	}
	if len(newcomer.objects) != hot {
		t.Errorf("it has heard of %d of %d", len(newcomer.objects), hot)
	}
}

func TestASlowNeighboursLettersWaitTogetherAndWithinBounds(t *testing.T) {
	var outbox Outbox
	update := func(to wire.PeerID, copies int, whole bool) Update {
		return Update{wire.Contact{ID: to}, &wire.Demand{Counts: []wire.Count{{N: 1}}, Copies: make([]wire.Copy, copies), Whole: whole}}
	}
	expect := func(l Update, wantSend, wantLost bool) {
		t.Helper()
		if send, lost := outbox.Add(l); send != wantSend || lost != wantLost {
			t.Errorf("send %t, lost %t", send, lost)
		}
	}
	expect(update("slow", 1, false), true, false)
	outbox.Next("slow")
	expect(update("other", 1, false), true, false)
	expect(update("slow", maxObjects+1, false), false, false)
	expect(update("slow", 1, false), false, true)
	expect(update("slow", 2, true), false, false)
	if m := outbox.Next("slow"); len(m.Counts) != 3 || len(m.Copies) != 2 || !m.Whole || outbox.Next("slow") != nil {
		t.Errorf("%d counts and %d copies", len(m.Counts), len(m.Copies))
	}
	expect(update("slow", 1, false), true, false)
}

func TestAReplicaThatCannotBeHadIsTriedEverLessOften(t *testing.T) {
	w := newTown(t, `"upper": 10`)
	r, tries := w.nodes["B"], 0
	for range 10 * time.Minute / Interval {
		w.read("B", 1)
		w.now = w.now.Add(Interval)
		if len(r.Tick(w.now).Take) > 0 {
			tries++
			r.Taken(w.now, digest.Key{})
		}
	}
	if tries < 10 || tries > 20 {
		t.Errorf("%d tries in ten minutes", tries)
	}
}
