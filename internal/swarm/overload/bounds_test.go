package overload

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"
)

func TestALagOver50msCutsTheRationByAFifth(t *testing.T) {
	s := New(50)
	s.adjust(50*time.Millisecond, 1000)
	if s.ration.Limit() != rate.Inf {
		t.Errorf("a lag of 50 ms left a ration of %v", s.ration.Limit())
	}
	for _, want := range []float64{800, 640, 512} {
		s.adjust(50*time.Millisecond+1, 1000)
		if got := float64(s.ration.Limit()); math.Abs(got-want) > 1e-6 {
			t.Errorf("the ration is %v, want %v", got, want)
		}
	}
}

func TestTheRationIsAdjustedEvery100ms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(50)
		s.adjust(time.Second, 0)
		go s.Run(t.Context())
		after := func(d time.Duration) rate.Limit {
			time.Sleep(d)
			synctest.Wait()
			return s.ration.Limit()
		}
		for range 3 {
			before := after(0)
			if early, due := after(100*time.Millisecond-1), after(1); early != before || due <= before {
				t.Errorf("a ration of %v is %v just before 100 ms, and then %v", before, early, due)
			}
		}
	})
}
