package overload

import (
	"testing"
	"testing/synctest"
	"time"
)

// offer asks for 1,000 units a second for some seconds, and returns how many the last second allowed.
// The process is late whenever it has done more than capacity a second.
func offer(s *Shedder, seconds int, capacity float64) (allowed int) {
	for range seconds {
		allowed = 0
		for range time.Second / interval {
			done := 0
			for range 100 {
				time.Sleep(time.Millisecond)
				if s.Allow(1) {
					done++
				}
			}
			used, lag := float64(done)/interval.Seconds(), time.Duration(0)
			if used > capacity {
				lag = 2 * maxLag
			}
			s.adjust(lag, used)
			allowed += done
		}
	}
	return allowed
}

func TestWorkIsRationedToWhatTheProcessCanDoAndComesBackByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(50)
		if allowed := offer(s, 2, 2000); allowed != 1000 || s.Shed() != 0 {
			t.Errorf("with CPU to spare it allowed %d", allowed)
		}
		if allowed := offer(s, 5, 400); allowed < 300 || allowed > 420 || s.Shed() == 0 {
			t.Errorf("with CPU for 400 it allowed %d", allowed)
		}
		if allowed := offer(s, 5, 0); allowed < 45 || allowed > 55 {
			t.Errorf("with none it allowed %d, and not its least", allowed)
		}
		if allowed := offer(s, 12, 2000); allowed != 1000 {
			t.Errorf("afterwards it allowed %d", allowed)
		}
	})
}
