package engine_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func hangs(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestAClockThatJumpsRevivesNothing(t *testing.T) {
	for _, jump := range []time.Duration{-30 * time.Second, -24 * time.Hour, 24 * time.Hour} {
		inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
			var offset atomic.Int64
			p := w.peer(func(cfg *engine.Config) {
				cfg.Now = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
			})
			p.get()
			time.Sleep(61 * time.Second)
			for _, offsetNow := range []time.Duration{jump, 0} { // It goes wrong, and is put right.
				offset.Store(int64(offsetNow))
				w.body = swarmtest.Random(len(w.body))
				w.expect(p.get(), policy.FromOrigin, policy.Expired)
				w.expect(p.get(), policy.FromLocal, "")
				time.Sleep(61 * time.Second)
			}
			p.get()
			w.expect(w.peer().get(), policy.FromNode, "")
		})
	}
}

type fillable struct {
	store.Memory
	full atomic.Bool
	room int // for blobs, unless zero
}

func (f *fillable) Put(name string, data []byte) error {
	if blobs, _ := f.List(); f.full.Load() || f.room > 0 && len(blobs) >= f.room {
		return syscall.ENOSPC
	}
	return f.Memory.Put(name, data)
}

func TestAPeerRecoversFromAFullDisk(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		disk := new(fillable)
		p := w.peer(withStore(disk, 1<<20))
		p.get()
		disk.full.Store(true)
		p.Invalidate(testURL) // which it cannot note
		for range 20 {
			w.body = swarmtest.Random(len(w.body))
			time.Sleep(time.Minute)
			p.get()
		}
		disk.full.Store(false)
		p.get()
		w.expect(p.get(), policy.FromLocal, "")
	})
}

func TestAStoreLargerThanItsDiskStillEvicts(t *testing.T) {
	inWorld(t, members, 100<<10, func(_ *testing.T, w *world) {
		p := w.peer(withStore(&fillable{room: 10}, 1<<30))
		for i := range 10 {
			w.body = swarmtest.Random(len(w.body))
			req := &policy.Request{Method: "GET", URL: fmt.Sprint(testURL, i)}
			p.do(req)
			synctest.Wait()
			w.expect(p.do(req), policy.FromLocal, "")
		}
	})
}

func TestStaleIfErrorCoversAnOriginThatHangs(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		w.header.Set("cache-control", "max-age=60, stale-if-error=600")
		p := w.holders(1)[0]
		time.Sleep(time.Minute)
		w.respond = hangs
		w.checkAll(w.together(p), w.site.LeaseWait)
		w.checkAll(w.together(p, p, p), 0)
		w.expectFetches(2)
	})
}

func TestOnePeerRefreshesWhileAllServeStale(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		w.header.Set("cache-control", "max-age=60, stale-while-revalidate=600")
		peers := w.holders(5)
		time.Sleep(time.Minute)
		next := swarmtest.Random(len(w.body))
		w.delay, w.respond = time.Second, func(context.Context, policy.Fetch) (*engine.Response, error) {
			return w.response(bytes.NewReader(next)), nil
		}
		w.checkAll(w.together(slices.Repeat(peers, 3)...), 0)
		time.Sleep(2 * w.delay)
		w.body = next
		for _, p := range peers {
			w.expect(p.get(), policy.FromLocal, "")
		}
		w.expectFetches(2)
	})
}

func TestAFetchFromBeforeAWriteAnswersNobodyAfterIt(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		old, calls := swarmtest.Random(len(w.body)), new(atomic.Int64)
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			if calls.Add(1) > 1 {
				return w.response(bytes.NewReader(w.body)), nil
			}
			task.Sleep(ctx, 2*time.Second)
			return w.response(bytes.NewReader(old)), nil
		}
		p, _ := w.leader()
		time.Sleep(time.Second)
		p.Invalidate(testURL)
		time.Sleep(time.Millisecond)
		p.get()
		p.get()
	})
}

func TestALeaseThatIsNeverServedIsLostForAWhile(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		q, _ := policy.Match(w.site, newRequest())
		take := func() wire.Ruling {
			return w.table.Lease(t.Context(), "squatter", &wire.Want{Key: q.Key, Unsigned: true}, false).Ruling
		}
		take()
		go func() {
			for task.Sleep(t.Context(), time.Second) {
				take()
			}
		}()
		w.header.Set("cache-control", "max-age=10")
		w.checkAll(w.together(w.peer()), w.site.LeaseWait)
		time.Sleep(15 * time.Second)
		w.checkAll(w.together(w.crowd(5)...), 0)
		w.expectFetches(2)
	})
}

func TestATricklingHolderIsReplaced(t *testing.T) {
	inWorld(t, members, 400*chunk.Size, func(t *testing.T, w *world) {
		trickler := w.holders(3)[0]
		trickler.tamper = func(ctx context.Context, _ int, data []byte) ([]byte, error) {
			task.Sleep(ctx, w.site.HedgeDelay()*9/10)
			return data, ctx.Err()
		}
		start := time.Now()
		w.peer().get()
		if time.Since(start) > w.site.Wait {
			t.Errorf("the body took %v", time.Since(start))
		}
	})
}

func TestAnEndlessBodyHoldsNobodyForLong(t *testing.T) {
	inWorld(t, members, 0, func(t *testing.T, w *world) {
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			body, feed := io.Pipe()
			go func() {
				for task.Sleep(ctx, time.Second) {
					_, _ = feed.Write([]byte("tick"))
				}
				feed.CloseWithError(ctx.Err())
			}()
			return w.response(body), nil
		}
		leader, _ := w.leader()
		time.Sleep(2 * time.Minute)
		for _, p := range []*peer{w.peer(), leader} {
			start := time.Now()
			answer, err := p.Do(t.Context(), newRequest())
			swarmtest.Must(t, err)
			answer.Response.Body.Close()
			if time.Since(start) > 0 || answer.Reason == policy.Collapsed {
				t.Errorf("%+v after %v", answer.Outcome, time.Since(start))
			}
			time.Sleep(2 * w.site.LeaseWait)
		}
	})
}

func TestAWitnessMayReachPrivateAddressesOnlyByName(t *testing.T) {
	const routes = signed + `}, {"match": "https://*.b.example/*"}, {"match": "https://named.b.example/x"`
	inWorld(t, routes, 10, func(t *testing.T, w *world) {
		w.addWitness()
		for url, want := range map[string]bool{testURL: false, "https://any.b.example/": true, "https://named.b.example/": false} {
			_, err := w.witness.Witness(t.Context(), &wire.Witness{Fetch: policy.Fetch{Method: "GET", URL: url}}, admitAll)
			synctest.Wait()
			if got := w.fetches[len(w.fetches)-1].PublicOnly; got != want || err != nil {
				t.Errorf("%s: public only: %v, %v", url, got, err)
			}
		}
		_, err := w.witness.Witness(t.Context(), &wire.Witness{Fetch: policy.Fetch{Method: "GET", URL: testURL + "2"}},
			func(string) bool { return false })
		if refusal, _ := errors.AsType[*wire.Refusal](err); refusal == nil || refusal.Code != wire.Busy {
			t.Errorf("past its limit: %v", err)
		}
		w.expectFetches(3)
	})
}

func TestNoResponseWaitsForPublishing(t *testing.T) {
	inWorld(t, members, 3*chunk.Size, func(t *testing.T, w *world) {
		w.listing = 30 * time.Second
		timed := func(p *peer, source policy.Source) {
			t.Helper()
			start := time.Now()
			if r := p.get(); r.Source != source || time.Since(start) > 0 {
				t.Errorf("%+v took %v", r.Outcome, time.Since(start))
			}
		}
		publisher := w.peer()
		timed(publisher, policy.FromOrigin)
		timed(publisher, policy.FromLocal)
		time.Sleep(w.listing + time.Second)
		timed(w.peer(), policy.FromNode)
	})
}
