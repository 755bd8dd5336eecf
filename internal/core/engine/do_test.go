package engine_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// The shipped waitMs and leaseWaitMs. They are written out, so that a change to either is noticed.
const (
	shippedWait      = time.Second
	shippedLeaseWait = 5 * time.Second
)

func TestTheWayOfARequestAtTheShippedDefaults(t *testing.T) {
	const originTakes = 300 * time.Millisecond
	for name, c := range map[string]struct {
		prepare  func(*world)
		source   policy.Source
		reason   policy.Reason
		min, max time.Duration // what the swarm adds to the origin's time, if that is asked
		fetches  int
	}{
		"a miss adds no wait": {
			prepare: func(*world) {},
			source:  policy.FromOrigin, reason: policy.NotFound, fetches: 1,
		},
		"a hit from a peer needs no origin": {
			prepare: func(w *world) { w.holders(1) },
			source:  policy.FromNode, fetches: 1,
		},
		"a silent holder is replaced after a quarter of waitMs": {
			prepare: func(w *world) {
				// Whichever is asked first falls silent.
				asked := make(chan struct{}, 1)
				asked <- struct{}{}
				for _, h := range w.holders(2) {
					h.tamper = func(ctx context.Context, i int, data []byte) ([]byte, error) {
						select {
						case <-asked:
							return silent(ctx, i, data)
						default:
							return data, nil
						}
					}
				}
			},
			source: policy.FromNode, min: shippedWait / 4, max: shippedWait / 4, fetches: 1,
		},
		"the only holder's silence costs waitMs": {
			prepare: func(w *world) { w.holders(1)[0].tamper = silent },
			source:  policy.FromOrigin, reason: policy.Timeout, min: shippedWait * 3 / 4, max: shippedWait, fetches: 2,
		},
		"a silent directory costs waitMs": {
			prepare: func(w *world) { w.hung = true },
			source:  policy.FromOrigin, reason: policy.Timeout, min: shippedWait * 3 / 4, max: shippedWait, fetches: 1,
		},
		"a slow directory and then a silent holder cost waitMs together": {
			prepare: func(w *world) {
				w.holders(1)[0].tamper = silent
				w.finding = shippedWait * 3 / 4
			},
			source: policy.FromOrigin, reason: policy.Timeout, min: shippedWait * 3 / 4, max: shippedWait, fetches: 2,
		},
		"a slow directory and then a silent arbiter cost waitMs together": {
			prepare: func(w *world) { w.finding, w.leasing = shippedWait*9/10, time.Hour },
			source:  policy.FromOrigin, reason: policy.NotFound, min: shippedWait * 3 / 4, max: shippedWait, fetches: 1,
		},
		"a dead lease holder costs one term of the lease": {
			prepare: func(w *world) {
				p, _ := w.leader()
				p.dead.Store(true)
			},
			source: policy.FromOrigin, reason: policy.NotFound, fetches: 2,
			min: shippedLeaseWait / 4, max: shippedLeaseWait/4 + 100*time.Millisecond,
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
				w.delay = originTakes
				c.prepare(w)
				r := w.peer().get()
				w.expect(r, c.source, c.reason)
				added := r.waited
				if r.Source == policy.FromOrigin {
					added -= originTakes
				}
				if added < c.min || added > c.max {
					t.Errorf("the swarm added %v, want %v to %v", added, c.min, c.max)
				}
				w.expectFetches(c.fetches)
			})
		})
	}
}

func TestHitAnswersOnlyFromAFreshCopy(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		w.header.Set("cache-control", "max-age=60, stale-while-revalidate=600")
		w.header.Set("vary", "origin")
		w.holders(1)
		p := w.peer()
		expectHit := func(req *policy.Request, want bool, when string) {
			t.Helper()
			answer, hit := p.Hit(t.Context(), req)
			if hit != want || hit == answer.Passed() {
				t.Errorf("%s: got %+v, %t", when, answer, hit)
			}
		}
		expectHit(newRequest(), false, "with a copy only in the swarm")
		p.get()
		expectHit(newRequest(), true, "with a copy")

		otherVariant := newRequest()
		otherVariant.Header.Set("origin", "https://b.example")
		otherVariant.Header.Set("cache-control", "only-if-cached")
		expectHit(otherVariant, false, "with a copy that does not suit")
		time.Sleep(time.Minute)
		expectHit(newRequest(), false, "with a stale copy")
		w.expectFetches(1)
	})
}

func TestAPersonalResponseIsNeitherKeptNorShared(t *testing.T) {
	for reason, field := range map[policy.Reason][2]string{
		policy.Private:   {"cache-control", "max-age=60, private"},
		policy.SetCookie: {"set-cookie", "sid=1"},
	} {
		t.Run(string(reason), func(t *testing.T) {
			inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
				w.header.Set(field[0], field[1])
				w.delay = time.Second
				a, b := w.peer(), w.peer()
				for _, r := range append(w.together(a, a, b), a.get(), b.get()) {
					w.expect(r, policy.FromOrigin, reason)
				}
				w.expectFetches(5)
				if records, _ := a.store.Usage(); records > 0 || a.Offer(w.objectKey()) != nil {
					t.Errorf("it keeps %d records", records)
				}
			})
		})
	}
}

func TestAGuestKeepsOnlyWhatAWitnessVouchesFor(t *testing.T) {
	asGuest := func(cfg *engine.Config) { cfg.Guest = true }
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		guest := w.peer(asGuest)
		w.expect(guest.get(), policy.FromOrigin, policy.NotFound)
		if records, _ := guest.store.Usage(); records > 0 {
			t.Errorf("with no witness it keeps %d records", records)
		}

		time.Sleep(time.Minute)
		w.witness = w.peer() // Among members it needs no key.
		guest.get()
		synctest.Wait()
		w.expect(guest.get(), policy.FromLocal, "")
		w.expectFetches(3)
	})
}

func TestAHitIsNotReusedPastItsExpiry(t *testing.T) {
	inWorld(t, members, 1000, func(t *testing.T, w *world) {
		p := w.holders(1)[0]
		time.Sleep(time.Minute - 30*time.Millisecond)
		answer, _ := p.Hit(t.Context(), newRequest())
		before := p.MayReuse(answer.Reuse, nil)
		time.Sleep(30 * time.Millisecond)
		if after := p.MayReuse(answer.Reuse, nil); !before || after {
			t.Errorf("it may be reused before: %t, and after: %t", before, after)
		}
	})
}
