package engine_test

import (
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func (w *world) objectKey() digest.Key {
	q, _ := policy.Match(w.site, newRequest())
	return q.Key
}

func (p *peer) replicate() bool {
	return p.Replicate(p.w.t.Context(), p.w.objectKey(), p.w.site.Routes[0]).FMD != nil
}

func TestAReplicaComesFromPeersOrNotAtAll(t *testing.T) {
	for name, spoil := range map[string]func(*world, *peer){
		"corrupt": func(_ *world, holder *peer) { holder.tamper = corrupt },
		"gone":    func(_ *world, holder *peer) { holder.tamper = leavesAt(10) },
		"expired": func(*world, *peer) { time.Sleep(time.Minute) },
		"forged": func(w *world, _ *peer) {
			w.forge = func(l wire.Listing) wire.Listing { l.FMD.Status = 404; return l }
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, signed, 20*chunk.Size, func(t *testing.T, w *world) {
				w.addWitness()
				w.witness.get()
				spoil(w, w.witness)
				p := w.peer()
				if p.replicate() {
					t.Error("it took one")
				}
				if copies, bytes := p.store.Usage(); copies > 0 || bytes > 0 {
					t.Errorf("it keeps %d bytes", bytes)
				}
				w.expectFetches(1)
			})
		})
	}
}

func TestAReplicaServesUntilItIsDroppedOrExpires(t *testing.T) {
	inWorld(t, members, 20*chunk.Size, func(t *testing.T, w *world) {
		first, dropped, used, small := w.holders(1)[0], w.peer(), w.peer(), w.peer(withStore(new(store.Memory), 2<<20))
		if !dropped.replicate() || !used.replicate() || dropped.store.Replicas() != 1 || small.replicate() {
			t.Fatal("the wrong peers have a replica")
		}
		first.tamper = silent
		if r := w.peer().get(); r.Source != policy.FromNode || dropped.served.Load() == 0 {
			t.Errorf("%+v, and the replica served nothing", r.Outcome)
		}
		w.expect(used.get(), policy.FromLocal, "")
		for _, p := range []*peer{first, dropped, used} {
			p.Unreplicate(t.Context(), w.objectKey())
			if (p.Offer(w.objectKey()) == nil) != (p == dropped) {
				t.Errorf("peer %s went the wrong way", p.id)
			}
		}
		time.Sleep(time.Minute)
		if used.Offer(w.objectKey()) != nil {
			t.Error("it outlives its FMD")
		}
		w.expectFetches(1)
	})
}

func TestABorrowedBodyIsNotKept(t *testing.T) {
	inWorld(t, members, 70*chunk.Size, func(t *testing.T, w *world) {
		w.holders(1)
		p := w.peer(func(cfg *engine.Config) { cfg.SkipsStore = func(*fmd.FMD) bool { return true } })
		w.expect(p.get(), policy.FromNode, "")
		if _, bytes := p.store.Usage(); bytes > 0 {
			t.Errorf("it keeps %d bytes", bytes)
		}
	})
}

func TestACopysLastServesAreNotLent(t *testing.T) {
	inWorld(t, members+`, "serves": 4`, 2*chunk.Size, func(t *testing.T, w *world) {
		holder := w.holders(1)[0]
		for _, lends := range []bool{true, true, false} {
			if (holder.OfferToGroup(w.objectKey()) != nil) != lends || holder.Offer(w.objectKey()) == nil {
				t.Errorf("after %d chunks it lends: %t", holder.served.Load(), !lends)
			}
			w.peer(func(cfg *engine.Config) { cfg.SkipsStore = func(*fmd.FMD) bool { return true } }).get()
		}
	})
}
