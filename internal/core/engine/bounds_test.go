package engine_test

import (
	"bytes"
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// getNumber is get for one of many URLs.
func (p *peer) getNumber(n int) result {
	p.w.t.Helper()
	req := newRequest()
	req.URL += strconv.Itoa(n)
	r := p.do(req)
	p.w.check(r)
	synctest.Wait()
	return r
}

func TestABodyOfOverHalfTheStoreIsServedAndNotKept(t *testing.T) {
	for name, c := range map[string]struct {
		size          int
		stated        bool
		first, second policy.Reason
		fetches       int
	}{
		"half, stated":     {512 << 10, true, policy.NotFound, "", 1},
		"half, not stated": {512 << 10, false, policy.NotFound, "", 1},
		"more, stated":     {512<<10 + 1, true, "too-large", "too-large", 2},
		"more, not stated": {512<<10 + 1, false, policy.NotFound, "too-large", 2},
	} {
		inWorld(t, members, c.size, func(t *testing.T, w *world) {
			if c.stated {
				w.header.Set("content-length", strconv.Itoa(c.size))
			}
			p := w.peer(withStore(new(store.Memory), 1<<20))
			if first, second := p.get(), p.get(); first.Reason != c.first || second.Reason != c.second {
				t.Errorf("%s: the reasons are %q and %q", name, first.Reason, second.Reason)
			}
			w.expectFetches(c.fetches)
		})
	}
}

func TestABodyOfUpTo4KiBTravelsWithItsMetadata(t *testing.T) {
	for size, chunks := range map[int]int64{4 << 10: 0, 4<<10 + 1: 1} {
		inWorld(t, members, size, func(t *testing.T, w *world) {
			holder := w.holders(1)[0]
			w.peer().get()
			w.expectFetches(1)
			if got := holder.served.Load(); got != chunks {
				t.Errorf("%d bytes: the holder served %d chunks, want %d", size, got, chunks)
			}
		})
	}
}

// A handoverCounter is a link that counts the chunks that are handed over.
type handoverCounter struct {
	link
	chunks *atomic.Int64
}

func (c handoverCounter) HandOver(context.Context, *wire.HandoverChunk, bool) { c.chunks.Add(1) }

func TestABodyOfUpTo4MiBIsHandedOver(t *testing.T) {
	for size, want := range map[int]int{4 << 20: chunk.Count(4 << 20), 4<<20 + 1: 0} {
		inWorld(t, members, size, func(t *testing.T, w *world) {
			var chunks atomic.Int64
			w.peer(func(cfg *engine.Config) { cfg.Holders = handoverCounter{cfg.Holders.(link), &chunks} }).get()
			if got := chunks.Load(); got != int64(want) {
				t.Errorf("%d bytes: %d chunks were handed over, want %d", size, got, want)
			}
			w.peer().get()
			w.expectFetches(1)
		})
	}
}

// A heldDirectory is a link on which nothing is listed until it is let go.
type heldDirectory struct {
	link
	publishing *atomic.Int64
	letGo      <-chan struct{}
}

func (d heldDirectory) Publish(ctx context.Context, l wire.Listing) {
	d.publishing.Add(1)
	select {
	case <-d.letGo:
		d.link.Publish(ctx, l)
	case <-ctx.Done():
	}
}

func (d heldDirectory) Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	unlisted := *m
	unlisted.Listing = wire.Listing{}
	return d.link.Lease(ctx, arbiter, &unlisted)
}

func TestBeyond256ObjectsBeingPublishedOneWaitsForTheNextAnnouncement(t *testing.T) {
	inWorld(t, members, 10, func(t *testing.T, w *world) {
		var publishing atomic.Int64
		letGo := make(chan struct{})
		p := w.peer(func(cfg *engine.Config) { cfg.Directory = heldDirectory{cfg.Directory.(link), &publishing, letGo} })
		listed := func(n int) bool {
			q, _ := policy.Match(w.site, &policy.Request{Method: "GET", URL: testURL + strconv.Itoa(n)})
			_, found := w.table.Get("reader", &wire.Want{Key: q.Key, Unsigned: true})
			return found
		}
		for n := 1; n <= 257; n++ {
			p.getNumber(n)
		}
		close(letGo)
		synctest.Wait()
		if got := publishing.Load(); got != 256 || !listed(256) || listed(257) {
			t.Fatalf("%d were published, the 256th (%t) and the 257th (%t)", got, listed(256), listed(257))
		}
		p.Reannounce(t.Context())
		if !listed(257) {
			t.Error("the 257th was not announced later")
		}
	})
}

func TestBeyond256RefreshesAStaleCopyWaitsForItsNextRequest(t *testing.T) {
	inWorld(t, members, 10, func(t *testing.T, w *world) {
		w.header.Set("cache-control", "max-age=60, stale-while-revalidate=3600")
		var slow atomic.Bool
		letGo := make(chan struct{})
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			if slow.Load() {
				select {
				case <-letGo:
				case <-ctx.Done():
				}
			}
			return w.response(bytes.NewReader(w.body)), nil
		}
		p := w.peer()
		for n := 1; n <= 257; n++ {
			p.getNumber(n)
		}
		time.Sleep(2 * time.Minute)
		slow.Store(true)
		for n := 1; n <= 257; n++ {
			if r := p.getNumber(n); r.waited > 0 {
				t.Fatalf("stale copy %d took %v", n, r.waited)
			}
		}
		w.expectFetches(257 + 256)
		close(letGo)
		w.expectFetches(257 + 256)
		p.getNumber(257)
		w.expectFetches(257 + 257)
	})
}
