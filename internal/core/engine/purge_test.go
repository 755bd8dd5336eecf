package engine_test

import (
	"bytes"
	"context"
	"io"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// purge tells the whole world at once, in the word of a signer whose clock is ahead by so much.
func (w *world) purge(ahead time.Duration) {
	target, _ := policy.URLTarget(w.site, testURL)
	w.purges.Add(w.site, time.Now(), []wire.Purge{wire.NewPurge(w.site, w.key, target, time.Now().Add(ahead))})
}

// change gives the origin a new body, and purges the old.
func (w *world) change(ahead time.Duration) {
	time.Sleep(time.Second)
	w.body = swarmtest.Random(len(w.body))
	w.purge(ahead)
}

func TestAPurgeCostsOneRefetch(t *testing.T) {
	for _, ahead := range []time.Duration{0, 30 * time.Second} {
		inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
			w.addWitness()
			w.header["etag"] = []string{`"wrong"`}
			peers := w.holders(10)
			w.change(ahead)
			w.delay = 100 * time.Millisecond
			for _, r := range w.together(peers...) {
				w.check(r)
			}
			w.expectFetches(4)
			w.expect(w.peer().get(), policy.FromNode, "")
			if w.fetches[2].Header.Has("if-none-match") {
				t.Error("the purged copy was validated")
			}
		})
	}
}

func TestAPurgedCopyIsNeverServedStale(t *testing.T) {
	inWorld(t, members, 100, func(t *testing.T, w *world) {
		w.header["cache-control"] = []string{"max-age=1, stale-while-revalidate=600, stale-if-error=600"}
		p := w.holders(1)[0]
		w.change(0)
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) { return nil, errGone }
		if r := p.do(newRequest()); r.err == nil {
			t.Errorf("got %+v", r.Outcome)
		}
	})
}

// The first fetch reads the old body, and is then held up before or after its header.
// Those who come after the purge, at that peer or others, must not be given that.
func TestAPurgeOvertakesAFetch(t *testing.T) {
	for name, streams := range map[string]bool{"before its header": false, "in its body": true} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
				old, fresh := w.body, swarmtest.Random(len(w.body))
				bodies := make(chan io.Reader, 1)
				bodies <- io.MultiReader(pause(2*time.Second), bytes.NewReader(old))
				w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
					select {
					case body := <-bodies:
						if !streams {
							_, _ = body.Read(nil)
						}
						return w.response(body), nil
					default:
						return w.response(bytes.NewReader(fresh)), nil
					}
				}
				first := w.peer()
				go first.do(newRequest())
				time.Sleep(time.Second)
				w.body = fresh
				w.purge(0)
				time.Sleep(time.Millisecond)
				for _, r := range w.together(slices.Concat(slices.Repeat([]*peer{first}, 5), w.crowd(5))...) {
					w.check(r)
				}
				// A follower that takes over may renew its peer's lease just as that is released.
				synctest.Wait()
				if len(w.fetches) > 3 {
					t.Errorf("the origin saw %d requests", len(w.fetches))
				}
			})
		})
	}
}

// A pause is an empty reader that takes its time.
type pause time.Duration

func (p pause) Read([]byte) (int, error) {
	time.Sleep(time.Duration(p))
	return 0, io.EOF
}

func TestAWitnessThatIsOvertakenFetchesAgain(t *testing.T) {
	inWorld(t, signed, 100, func(t *testing.T, w *world) {
		w.addWitness()
		w.delay = time.Second
		time.AfterFunc(w.delay/2, func() { w.purge(0) })
		f, err := w.witness.Witness(t.Context(), &wire.Witness{Fetch: policy.Fetch{Method: "GET", URL: testURL}}, admitAll)
		synctest.Wait()
		w.expectFetches(2)
		if err != nil || w.purges.Covers(f) {
			t.Errorf("got %v, %v", f, err)
		}
	})
}
