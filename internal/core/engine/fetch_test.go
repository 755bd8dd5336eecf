package engine_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"testing/iotest"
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

func (w *world) checkAll(results []result, within time.Duration) {
	w.t.Helper()
	for _, r := range results {
		w.check(r)
		if r.waited > within {
			w.t.Errorf("%+v took %v, want at most %v", r.Outcome, r.waited, within)
		}
	}
}

// leader starts a fetch that others will find under way.
func (w *world) leader() (*peer, context.CancelFunc) {
	p := w.peer()
	ctx, cancel := context.WithCancel(w.t.Context())
	go func() {
		if answer, _ := p.Do(ctx, newRequest()); !answer.Passed() {
			<-ctx.Done()
		}
	}()
	synctest.Wait()
	return p, cancel
}

func TestOneOfACrowdFetches(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		w.delay = 3 * time.Second // past waitMs, and past a lease's term
		// They are let go one by one.
		w.checkAll(w.together(slices.Repeat(w.crowd(15), 4)...), w.delay+5*time.Millisecond)
		w.expectFetches(1)
	})
}

func TestTheWitnessFetchesOnceForACrowdThatIncludesIt(t *testing.T) {
	inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
		w.delay = 2 * time.Second
		w.addWitness()
		w.leader()
		w.checkAll(w.together(append(w.crowd(50), w.witness)...), 2*w.delay)
		w.expectFetches(2)
	})
}

func TestOneWaiterTakesOver(t *testing.T) {
	for name, stop := range map[string]func(*peer, context.CancelFunc){
		"the holder dies in silence": func(p *peer, _ context.CancelFunc) { p.dead.Store(true) },
		"its caller gives up":        func(_ *peer, cancel context.CancelFunc) { cancel() },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
				w.delay = 2 * time.Second
				p, cancel := w.leader()
				time.AfterFunc(time.Second, func() { stop(p, cancel) })
				w.checkAll(w.together(w.crowd(15)...), w.site.LeaseWait)
				w.expectFetches(2)
			})
		})
	}
}

func TestOneCallerTakesOverWithinAPeer(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		w.delay = time.Second
		p, cancel := w.leader()
		time.AfterFunc(time.Second/2, cancel)
		w.checkAll(w.together(slices.Repeat([]*peer{p}, 10)...), 2*w.delay)
		w.expectFetches(2)
	})
}

func TestWaitersGiveUpAfterLeaseWait(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		var calls atomic.Int64
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			if calls.Add(1) == 1 {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			return w.response(bytes.NewReader(w.body)), nil
		}
		leader, _ := w.leader()
		results := w.together(w.peer(), leader)
		w.checkAll(results, w.site.LeaseWait)
		w.expect(results[1], policy.FromOrigin, policy.LeaseTimeout)

		time.Sleep(2 * time.Minute) // Those copies expire, and the first fetch still hangs.
		w.checkAll(w.together(w.peer(), leader), 0)
	})
}

func TestALeaseHolderWhoFetchesThroughAPeerDoesNotWaitForItself(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		q, _ := policy.Match(w.site, newRequest())
		w.table.Lease(t.Context(), "browser", &wire.Want{Key: q.Key, Unsigned: true}, false)
		front := w.peer()
		waiter := make(chan result)
		go func() { waiter <- front.do(newRequest()) }()
		synctest.Wait()

		fromHolder := newRequest()
		fromHolder.Header.Set(policy.KeyHeader, q.Key.String())
		w.checkAll([]result{front.do(fromHolder), <-waiter}, 0)
		w.expectFetches(1)
	})
}

func TestNobodyQueuesForWhatWillNotBeShared(t *testing.T) {
	for name, route := range map[string]string{"private": members, "no witness": signed} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, route, 100<<10, func(t *testing.T, w *world) {
				w.delay = 400 * time.Millisecond
				if name == "private" {
					w.header.Set("cache-control", "private")
				}
				w.checkAll(w.together(w.crowd(10)...), 2*w.delay)
				w.expectFetches(10)
			})
		})
	}
}

func TestASlowCallerHoldsNobodyUp(t *testing.T) {
	inWorld(t, members, 50*chunk.Size, func(t *testing.T, w *world) {
		w.leader() // It never reads the body.
		w.expect(w.peer().get(), policy.FromNode, "")
	})
}

func TestTheCallerGetsBytesAsTheOriginSendsThem(t *testing.T) {
	inWorld(t, members, 0, func(t *testing.T, w *world) {
		from, to := io.Pipe()
		var fetchCtx context.Context
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			fetchCtx = ctx
			context.AfterFunc(ctx, func() { to.CloseWithError(ctx.Err()) })
			return w.response(from), nil
		}
		answer, err := w.peer().Do(t.Context(), newRequest())
		swarmtest.Must(t, err)
		for _, part := range [][]byte{[]byte("first"), swarmtest.Random(chunk.Size), []byte("more")} {
			_, err = to.Write(part)
			got := make([]byte, len(part))
			if _, readErr := io.ReadFull(answer.Response.Body, got); err != nil || readErr != nil || !bytes.Equal(got, part) {
				t.Fatal("a part did not come through:", err, readErr)
			}
		}

		// With its caller gone, an endless body is not fetched for ever.
		answer.Response.Body.Close()
		time.Sleep(w.site.LeaseWait + time.Millisecond)
		if fetchCtx.Err() == nil {
			t.Error("the fetch goes on")
		}
	})
}

func TestABodyCutShortIsAnErrorAndIsNotShared(t *testing.T) {
	for _, end := range []error{io.EOF, errGone} {
		inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
			w.header.Set("content-length", "102400")
			w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
				return w.response(io.MultiReader(bytes.NewReader(w.body[:90<<10]), iotest.ErrReader(end))), nil
			}
			p := w.peer()
			if r := p.do(newRequest()); r.err == nil {
				t.Errorf("read %d bytes with no error", len(r.body))
			}
			synctest.Wait()
			w.respond = nil
			w.expect(p.get(), policy.FromOrigin, policy.NotFound)
		})
	}
}

func TestAnUnshareableKeySkipsTheSwarmForAWhile(t *testing.T) {
	for status, passedBy := range map[int]time.Duration{403: time.Minute, 503: time.Second} {
		inWorld(t, members, 10, func(t *testing.T, w *world) {
			w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
				return &engine.Response{Status: status, Body: io.NopCloser(bytes.NewReader(nil))}, nil
			}
			p, req := w.peer(), newRequest()
			req.Header.Set("cookie", "sid=1")
			for range 2 {
				if r := p.do(req); !r.Passed() || r.Source != policy.FromOrigin {
					t.Errorf("the caller's own request is not sent: %+v", r.Answer)
				}
				time.Sleep(passedBy * 3 / 4)
			}
			w.expectFetches(1)
			w.respond = nil
			p.get()
			w.expect(p.get(), policy.FromLocal, "")
		})
	}
}

func TestAFailedOriginIsTheCallersError(t *testing.T) {
	inWorld(t, members, 10, func(t *testing.T, w *world) {
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) { return nil, errGone }
		for _, r := range w.together(slices.Repeat(w.crowd(3), 2)...) {
			if !errors.Is(r.err, errGone) || r.waited > w.site.Wait {
				t.Errorf("got %v after %v", r.err, r.waited)
			}
		}
	})
}

// trickle gives a chunk each pause, and stops for good after limit of them.
type trickle struct {
	ctx   context.Context
	body  io.Reader
	pause time.Duration
	limit int
}

func (t *trickle) Read(p []byte) (int, error) {
	t.limit--
	if t.limit < 0 {
		t.pause = time.Hour
	}
	if !task.Sleep(t.ctx, t.pause) {
		return 0, t.ctx.Err()
	}
	return t.body.Read(p)
}

func TestCallersOfOnePeerShareASlowBody(t *testing.T) {
	for name, c := range map[string]struct {
		store   int64
		fetches int
	}{"it is kept": {64 << 20, 1}, "it proves too long": {1 << 20, 5}} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 20*chunk.Size, func(t *testing.T, w *world) {
				w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
					return w.response(&trickle{ctx, bytes.NewReader(w.body), time.Second, 100}), nil
				}
				p := w.peer(withStore(new(store.Memory), c.store))
				w.checkAll(w.together(p, p, p, p, p), 0)
				w.expectFetches(c.fetches)
			})
		})
	}
}

func TestAFollowerIsNotBoundToAStuckFetch(t *testing.T) {
	for _, changes := range []bool{false, true} {
		inWorld(t, members, 5*chunk.Size, func(t *testing.T, w *world) {
			first := w.body
			w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
				return w.response(&trickle{ctx, bytes.NewReader(first), 0, 2}), nil
			}
			p, _ := w.leader()
			w.respond = nil
			if changes {
				w.body = swarmtest.Random(len(first))
			}
			if r := p.do(newRequest()); (r.err != nil) != changes || !bytes.HasPrefix(first, r.body) {
				t.Errorf("read %d bytes, %v", len(r.body), r.err)
			} else if !changes {
				w.check(r)
			}
		})
	}
}

func TestAWitnessGivesUpOnAHungOrigin(t *testing.T) {
	inWorld(t, signed, 5*chunk.Size, func(t *testing.T, w *world) {
		var calls atomic.Int64
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			return w.response(&trickle{ctx, bytes.NewReader(w.body), 0,
				map[bool]int{true: 1, false: 100}[calls.Add(1) == 2]}), nil
		}
		w.addWitness()
		w.holders(1)
		time.Sleep(w.site.LeaseWait + time.Millisecond)
		w.checkAll([]result{w.peer().get()}, 0)
		time.Sleep(20 * time.Second)
		w.holders(1)
		w.expect(w.peer().get(), policy.FromNode, "")
	})
}

func TestTheCallersOwnRequestFollowsAStrippedOneThatFails(t *testing.T) {
	inWorld(t, members, 10, func(t *testing.T, w *world) {
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) { return nil, errGone }
		req := newRequest()
		req.Header.Set("user-agent", "mine")
		if r := w.peer().do(req); r.err != nil || !r.Passed() {
			t.Errorf("got %+v, %v", r.Answer, r.err)
		}
	})
}

func TestABurstOnARouteThatDoesNotReshareTakesTurns(t *testing.T) {
	inWorld(t, members+`, "reshare": false, "serves": 4`, 100<<10, func(_ *testing.T, w *world) {
		w.delay = 10 * time.Millisecond
		w.checkAll(w.together(w.crowd(100)...), w.site.LeaseWait)
		if n := len(w.fetches); n < 20 || n > 25 {
			w.t.Errorf("100 readers at 4 serves took %d fetches", n)
		}
	})
}
