package node

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/purges"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/internal/tools/visitor"
)

// amongHolders starts nodes that have all read "a". The first has the site's key.
func amongHolders(t *testing.T, count int, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		key, public := swarmtest.Key()
		w := &world{T: t, net: &memnet.Network{RTT: 50 * time.Millisecond}}
		w.site = swarmtest.Site(t, fmt.Sprintf(`{"site": "a", "keys": [%q], "routes": [{"match": "https://a.example/*", "trust": "members"}]}`, public))
		w.start(w.host(0), func(c *Config) { c.Key = key })
		for range count - 1 {
			w.start(w.host(0))
		}
		time.Sleep(5 * time.Second)
		for _, n := range w.nodes {
			w.read(n.engine, "a")
		}
		time.Sleep(time.Second)
		w.fetches.Store(0)
		test(w)
	})
}

func (w *world) purge() {
	w.Helper()
	swarmtest.Must(w, w.nodes[0].Purge(w.Context(), []digest.Key{w.key()}))
}

// purgeAt has some nodes hear of a purge, and tell nobody.
func (w *world) purgeAt(at time.Time, nodes ...*Node) {
	for _, n := range nodes {
		n.book.Add(w.site, time.Now(), []wire.Purge{wire.NewPurge(w.site, w.nodes[0].cfg.Key, w.key(), at)})
	}
}

func (w *world) serves(e *engine.Engine) bool {
	answer, hit := e.Hit(w.Context(), &policy.Request{Method: "HEAD", URL: "https://a.example/a"})
	if hit {
		_ = answer.Response.Body.Close()
	}
	return hit
}

func (w *world) expectServing(want int, when string) {
	w.Helper()
	serving := 0
	for _, n := range w.nodes {
		if w.serves(n.engine) {
			serving++
		}
	}
	if serving != want {
		w.Errorf("%s %d nodes serve it, want %d", when, serving, want)
	}
}

func TestAPurgeSpreadsAndThoseWhoWereAwayCatchUp(t *testing.T) {
	amongHolders(t, 30, func(w *world) {
		w.expectServing(30, "at first")
		w.hosts[7].Partition(1)
		w.purge()
		time.Sleep(purges.GossipAfter - time.Second/2)
		w.expectServing(1, "before any gossip")

		time.Sleep(time.Minute)
		w.hosts[7].Partition(0)
		time.Sleep(wire.HolderLifetime / 3)
		w.expectServing(0, "after comparing books")
		for _, n := range w.nodes {
			w.read(n.engine, "a")
		}
		if n := w.fetches.Load(); n != 1 {
			w.Errorf("the refetch took %d requests", n)
		}
	})
}

func TestEachPurgeIsSavedWithinHalfASecond(t *testing.T) {
	amongHolders(t, 2, func(w *world) {
		var saved atomic.Int64
		n := w.start(w.host(0), func(c *Config) {
			c.Key = w.nodes[0].cfg.Key
			c.SavePurges = func(pages []*wire.Purges) { saved.Store(int64(len(pages[0].Purges))) }
		})
		for i := range byte(5) {
			swarmtest.Must(w, n.Purge(w.Context(), []digest.Key{{i}}))
			time.Sleep(500 * time.Millisecond)
			if got := saved.Load(); got != int64(i)+1 {
				w.Errorf("%d of %d purges are saved", got, i+1)
			}
		}
	})
}

func TestNodesThatMissedAPurgeAreCorrected(t *testing.T) {
	for name, meet := range map[string]func(*world){
		"by a reader": func(w *world) {
			w.purgeAt(time.Now(), w.nodes[1])
			time.Sleep(time.Millisecond)
			w.read(w.nodes[1].engine, "a")
			if w.fetches.Load() != 1 {
				w.Error("the reader took the old copy")
			}
		},
		"when they publish": func(w *world) {
			w.purgeAt(time.Now(), w.nodes[:3]...)
			w.nodes[3].own().Publish(w.Context(), wire.Listing{FMD: w.nodes[3].engine.Offer(w.key())})
		},
	} {
		t.Run(name, func(t *testing.T) {
			amongHolders(t, 4, func(w *world) {
				old := w.nodes[3].engine.Offer(w.key())
				meet(w)
				time.Sleep(time.Second)
				if !w.nodes[3].purges.Covers(old) {
					w.Error("it has not been told")
				}
			})
		})
	}
}

func TestAPurgeFollowsOneFromAFastClock(t *testing.T) {
	amongHolders(t, 3, func(w *world) {
		w.purgeAt(time.Now().Add(30*time.Second), w.nodes...)
		w.read(w.nodes[1].engine, "a")
		time.Sleep(time.Second)
		w.purge()
		time.Sleep(time.Second)
		w.expectServing(0, "after the second purge")
	})
}

func TestAPurgeReachesANodeThatIsInNoTable(t *testing.T) {
	amongHolders(t, 3, func(w *world) {
		h := w.host(0)
		hidden := w.start(h, func(c *Config) { c.BehindNAT = func() bool { return true } })
		w.read(hidden.engine, "a")
		for _, n := range w.nodes {
			n.routing.Remove(h.ID())
		}
		w.purge()
		time.Sleep(time.Second)
		w.expectServing(0, "a second later")
	})
}

func TestAPurgeReachesBrowsers(t *testing.T) {
	amongHolders(t, 3, func(w *world) {
		open := func(blobs store.Blobs) *visitor.Visitor {
			copies, _ := store.Open(blobs, 1<<20)
			v := visitor.New(w.site, copies, []string{"node"}, &page{Origin: w, node: w.nodes[2]})
			w.Cleanup(v.Close)
			return v
		}
		disk := new(store.Memory)
		stays, leaves, missed := open(new(store.Memory)), open(disk), open(new(store.Memory))
		for _, v := range []*visitor.Visitor{stays, leaves, missed} {
			w.read(v.Engine(), "a")
		}
		time.Sleep(time.Second)
		leaves.Close()
		back := open(disk)
		if !w.serves(back.Engine()) {
			w.Error("a copy has not outlasted its tab")
		}
		back.Close()

		w.purgeAt(time.Now(), w.nodes[2])
		missed.UploadsChanged()
		time.Sleep(time.Second)
		if w.serves(missed.Engine()) {
			w.Error("a browser that offered the old copy was not corrected")
		}
		w.purge()
		time.Sleep(time.Second)
		if w.serves(stays.Engine()) {
			w.Error("an attached browser was not told")
		}
		if w.serves(open(disk).Engine()) {
			w.Error("a browser that was away serves the old copy")
		}
	})
}
