package node

import (
	"fmt"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestAnnouncementsHandoversPurgesAndPlacementShareOneNodes500ASecond(t *testing.T) {
	inWorld(t, "", []complex128{0, 10, 10i}, func(w *world) {
		server := w.nodes[0].server
		kinds := []wire.Message{
			new(wire.Announce), new(wire.HandoverFMD), new(wire.HandoverChunk), new(wire.Purges),
			new(wire.Zone), new(wire.Demand), new(wire.Follow), new(wire.Holdings),
		}
		for n := range 4 * 500 {
			if !server.Admit("other", kinds[n%len(kinds)]) {
				w.Fatalf("only %d were admitted", n)
			}
		}
		for _, m := range kinds {
			if server.Admit("other", m) {
				w.Errorf("a further %T was admitted", m)
			}
		}
		if !server.Admit("other", new(wire.RequestFMD)) {
			w.Error("a lookup was refused too")
		}
	})
}

// expectEvery200Seconds twice has something lost, and waits until it is repaired. The first
// repair marks the start of a round. A node looks at its clock once a second.
func expectEvery200Seconds(w *world, lose func() (repaired func() bool)) {
	w.Helper()
	var took time.Duration
	for range 2 {
		start, repaired := time.Now(), lose()
		for !repaired() && time.Since(start) < 300*time.Second {
			time.Sleep(100 * time.Millisecond)
		}
		took = time.Since(start)
	}
	if took < 199*time.Second || took > 202*time.Second {
		w.Errorf("a round took %v", took)
	}
}

// startPair starts two nodes of a site that has no landmarks, so that neither announces itself for having moved.
func startPair(w *world, publicKey string) (a, b *Node) {
	w.site = swarmtest.Site(w, fmt.Sprintf(`{"site": "a", "keys": [%q], "routes": [{"match": "https://a.example/*", "trust": "members"}]}`, publicKey))
	a, b = w.start(w.host(0)), w.start(w.host(10))
	time.Sleep(time.Minute)
	return a, b
}

func TestAnUnlistedCopyIsAnnouncedEvery200Seconds(t *testing.T) {
	inWorld(t, "", nil, func(w *world) {
		_, public := swarmtest.Key()
		a, b := startPair(w, public)
		w.read(b.engine, "a")
		time.Sleep(10 * time.Second)
		want := &wire.Want{Key: w.key(), Unsigned: true}
		isListed := func() bool {
			l, _ := a.listings.Get("reader", want)
			return contact.Contains(l.Holders, b.self.ID())
		}
		expectEvery200Seconds(w, func() func() bool {
			l, found := a.listings.Get("reader", want)
			if !found {
				w.Fatal("the object is not listed")
			}
			a.listings.Announce(b.self.Bare(), &wire.Announce{Key: l.FMD.Key, Digest: l.FMD.Body.Digest, Gone: true})
			return isListed
		})
	})
}

func TestANodeAsksForMissedPurgesEvery200Seconds(t *testing.T) {
	inWorld(t, "", nil, func(w *world) {
		key, public := swarmtest.Key()
		a, b := startPair(w, public)
		expectEvery200Seconds(w, func() func() bool {
			p := wire.NewPurge(w.site, key, digest.Key{1}, time.Now())
			a.book.Add(w.site, time.Now(), []wire.Purge{p}) // Nobody is told of it.
			return func() bool { return b.book.Has(p) }
		})
	})
}
