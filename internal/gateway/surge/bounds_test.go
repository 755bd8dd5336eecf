package surge

import (
	"testing"
	"testing/synctest"
	"time"
)

func postponed() Offer { return Postponed }

func TestTheQueueHolds32768Newcomers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := NewQueue(Link{Rate: uplink, Stated: true}, func() int64 { return 0 })
		// They join without a goroutine each.
		come := func() *waiter {
			w := &waiter{Newcomer: Newcomer{Introduce: postponed}, ctx: t.Context(), since: time.Now(), way: make(chan Way, 1)}
			q.join(w)
			return w
		}
		for n := range 32_768 {
			if w := come(); w.done {
				t.Fatalf("only %d may wait", n)
			}
		}
		if w := come(); !w.done || <-w.way != NoWay || q.Waiting() != 32_768 {
			t.Errorf("one more was not turned away, and %d wait", q.Waiting())
		}
	})
}

func TestANewcomerIsTurnedAwayAfterAMinute(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		start := time.Now()
		way := d.Await(t.Context(), Newcomer{Introduce: postponed})
		if waited := time.Since(start); way != NoWay || waited < time.Minute || waited > time.Minute+tick {
			t.Errorf("the way is %v, after %v", way, waited)
		}
	})
}
