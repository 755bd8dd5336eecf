package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// costs has a new peer read a new URL some times, and returns how many requests each cost the origin.
func (w *world) costs(count int) (costs []int) {
	for range count {
		before, req := len(w.fetches), newRequest()
		req.URL += fmt.Sprint("?", before)
		r := w.peer().do(req)
		w.check(r)
		time.Sleep(time.Minute)
		synctest.Wait()
		costs = append(costs, len(w.fetches)-before)
	}
	return costs
}

func TestOnceARouteHasBeenShareableAnObjectCostsOneFetch(t *testing.T) {
	inWorld(t, signed, 100_000, func(t *testing.T, w *world) {
		w.addWitness()
		if got := w.costs(6); !slices.Equal(got, []int{2, 2, 2, 1, 1, 1}) {
			t.Errorf("the objects cost %v", got)
		}
		first := w.peer().get()
		w.expect(first, policy.FromNode, "")
		w.expect(w.peer().get(), policy.FromNode, "")
		if first.waited > 0 {
			t.Errorf("the first reader waited %v", first.waited)
		}
	})
}

func TestAWitnessThatDisappointsIsNotWaitedForAgainSoon(t *testing.T) {
	for how, spoil := range map[string]func(*world){
		"personal": func(w *world) { w.header = policy.Header{"cache-control": {"private"}} },
		"slow":     func(w *world) { w.delay = 3 * time.Second },
	} {
		inWorld(t, signed, 100_000, func(t *testing.T, w *world) {
			w.addWitness()
			w.costs(4)
			header := w.header
			spoil(w)
			r := w.peer().get()
			if r.Source != policy.FromOrigin || r.waited > w.delay+shippedWait {
				t.Errorf("a %s response came as %+v after %v", how, r.Outcome, r.waited)
			}
			time.Sleep(time.Minute)
			synctest.Wait()
			w.header, w.delay = header, 0
			if got := w.costs(7); !slices.Equal(got, []int{2, 2, 2, 2, 2, 2, 1}) {
				t.Errorf("after a %s response, the objects cost %v", how, got)
			}
		})
	}
}

func TestARefusalThatTheWitnessGotIsNotGivenToTheFirstReader(t *testing.T) {
	inWorld(t, signed, 100, func(t *testing.T, w *world) {
		w.addWitness()
		w.costs(4)
		first := len(w.fetches)
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
			resp := w.response(bytes.NewReader(w.body))
			if len(w.fetches) == first+1 {
				resp.Status = 404
			}
			return resp, nil
		}
		if r := w.peer().get(); r.Response.Status != 200 {
			t.Errorf("it got %d", r.Response.Status)
		}
	})
}

func TestThoseWhoWaitInVainDoNotAllGiveUpTogether(t *testing.T) {
	inWorld(t, members, 100, func(t *testing.T, w *world) {
		w.hung = true
		var peers []*peer
		for range 100 {
			peers = append(peers, w.peer())
		}
		var waits []time.Duration
		for _, r := range w.together(peers...) {
			waits = append(waits, r.waited)
		}
		if most := slices.Max(waits); most > shippedWait || most-slices.Min(waits) < shippedWait/8 {
			t.Errorf("they waited from %v to %v", slices.Min(waits), most)
		}
	})
}
