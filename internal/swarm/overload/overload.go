// Package overload rations work while a process is short of CPU.
//
// Without it every request is begun and all are late, so that their callers time out together. With
// it some are refused before they have cost anything, and the rest are on time.
package overload

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	// The process is short of CPU if a goroutine that sleeps for interval runs over maxLag late.
	interval, maxLag = 100 * time.Millisecond, 50 * time.Millisecond
	// Each such interval cuts the ration, and each other one raises it.
	cut, raise = 0.8, 1.03
	// The ration ends when it is ample times what is used.
	ample = 4
	// smoothing is the latest interval's weight in the mean of what is used.
	smoothing = 0.2
)

// A Shedder is safe for concurrent use. Work is in units of the caller's choice.
type Shedder struct {
	least         float64
	ration        *rate.Limiter
	charged, shed atomic.Int64
}

// New returns a shedder that always allows some least units a second, and as many at once.
// Until it is run it allows any number.
func New(least int) *Shedder {
	return &Shedder{least: float64(least), ration: rate.NewLimiter(rate.Inf, least)}
}

// Ready reports whether some work may be done now. It counts it as shed if not.
func (s *Shedder) Ready(cost int) bool {
	ready := s.ration.Limit() == rate.Inf || s.ration.Tokens() >= float64(cost)
	if !ready {
		s.shed.Add(1)
	}
	return ready
}

// Charge takes work that is being done from the ration.
func (s *Shedder) Charge(cost int) {
	s.charged.Add(int64(cost))
	s.ration.ReserveN(time.Now(), cost)
}

// Allow is Ready, and then Charge.
func (s *Shedder) Allow(cost int) bool {
	ready := s.Ready(cost)
	if ready {
		s.Charge(cost)
	}
	return ready
}

// Shed counts the times that work was refused.
func (s *Shedder) Shed() int64 { return s.shed.Load() }

// Run adjusts the ration until ctx is done.
func (s *Shedder) Run(ctx context.Context) {
	var used float64
	for {
		began := time.Now()
		if !task.Sleep(ctx, interval) {
			return
		}
		runtime.Gosched() // A goroutine that a timer wakes goes ahead of the others that are waiting.
		took := time.Since(began)
		used += smoothing * (float64(s.charged.Swap(0))/took.Seconds() - used)
		s.adjust(took-interval, used)
	}
}

// adjust sets the ration by an interval's lag, and the units a second that are being used.
func (s *Shedder) adjust(lag time.Duration, used float64) {
	ration := float64(s.ration.Limit())
	switch {
	case lag > maxLag:
		s.ration.SetLimit(rate.Limit(max(cut*min(ration, used), s.least)))
	case ration > ample*max(used, s.least):
		s.ration.SetLimit(rate.Inf)
	default:
		s.ration.SetLimit(rate.Limit(raise * ration))
	}
}
