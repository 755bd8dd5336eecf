package demand

import "time"

const (
	// Interval is how often a node sends what it has counted. Demand moves one zone in that time.
	Interval = 250 * time.Millisecond
	// Window is how long a request counts. It slides in steps of a tenth.
	Window = 100 * Interval
	steps  = 10
)

// A window counts the requests of the last [Window].
type window struct {
	step   int64
	counts [steps]int32
	total  int
}

// add counts n more, which may be none, and returns the total.
func (w *window) add(now time.Time, n int) int {
	step := now.UnixNano() / int64(Window/steps)
	if step < w.step || step >= w.step+steps {
		*w = window{step: step}
	}
	for w.step < step {
		w.step++
		w.total -= int(w.counts[w.step%steps])
		w.counts[w.step%steps] = 0
	}
	n = min(n, 1<<30-int(w.counts[step%steps]))
	w.counts[step%steps] += int32(n)
	w.total += n
	return w.total
}
