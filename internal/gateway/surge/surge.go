// Package surge decides whether a site is in a surge, in which newcomers load their first page from other visitors.
//
// A surge starts when the site's link is nearly full, or is about to be. It cannot end when the link has room again, since it is
// the surge that makes the room. So it ends by demand: what the site would be sending without it.
//
// A [Detector] decides that. During a surge, a [Queue] has newcomers take turns.
package surge

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A Mode is the owner's choice.
type Mode string

// The modes.
const (
	Auto   Mode = "auto"
	Always Mode = "always"
	Never  Mode = "never"
)

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) {
	switch mode := Mode(name); mode {
	case Auto, Always, Never:
		return mode, nil
	}
	return "", fmt.Errorf("%q is no surge mode; write auto, always or never", name)
}

const (
	// Interval is how often a detector must be given a sample.
	Interval = 500 * time.Millisecond

	// A surge starts when the site has sent startShare of its link's rate, on average over startWindow.
	startShare, startWindow = 0.7, 2 * time.Second
	// It ends when the demand, on average over endWindow, has been below endShare of that rate for endAfter.
	endShare, endWindow, endAfter = 0.35, 10 * time.Second, 20 * time.Second
)

// A Sample has a site's totals at one time, in bytes.
type Sample struct {
	At time.Time
	// Sent is what it has sent, and Spared what it would also have sent without start pages.
	Sent, Spared int64
}

// State is what a detector has found. Rates are in bytes a second.
type State struct {
	Mode Mode
	On   bool
	// Since is when On last changed.
	Since                   time.Time
	Uplink, Sending, Demand float64
}

// A Detector is safe for concurrent use.
type Detector struct {
	changed func(State)
	on      atomic.Bool // state.On, for reading without the lock

	mu       sync.Mutex
	state    State
	samples  []Sample // of the last endWindow, the oldest first
	crowded  bool     // what Auto makes of them
	lastBusy time.Time
}

// New returns a detector for a link of some bytes a second. It calls changed when a surge starts or ends.
func New(mode Mode, uplink float64, changed func(State)) *Detector {
	d := &Detector{changed: changed, state: State{Mode: mode, On: mode == Always, Since: time.Now(), Uplink: uplink}}
	d.on.Store(d.state.On)
	return d
}

// On reports whether the site is in a surge.
func (d *Detector) On() bool { return d.on.Load() }

// State returns the present state.
func (d *Detector) State() State {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.state
}

// SetMode changes the mode.
func (d *Detector) SetMode(mode Mode) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state.Mode = mode
	d.decide(time.Now())
}

// Trip starts an automatic surge before the link is seen to be full.
func (d *Detector) Trip() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.crowded, d.lastBusy = true, time.Now()
	d.decide(d.lastBusy)
}

// Add takes the next sample.
func (d *Detector) Add(s Sample) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.samples = append(d.samples, s)
	if len(d.samples) > int(endWindow/Interval)+1 {
		d.samples = d.samples[1:]
	}
	d.state.Sending = d.rate(startWindow, func(s Sample) int64 { return s.Sent })
	d.state.Demand = d.rate(endWindow, func(s Sample) int64 { return s.Sent + s.Spared })

	full := d.state.Sending >= startShare*d.state.Uplink
	if full || d.state.Demand >= endShare*d.state.Uplink {
		d.lastBusy = s.At
	}
	d.crowded = full || d.crowded && s.At.Sub(d.lastBusy) < endAfter
	d.decide(s.At)
}

// rate returns how fast a total has grown over the last window.
func (d *Detector) rate(window time.Duration, total func(Sample) int64) float64 {
	last := d.samples[len(d.samples)-1]
	first := d.samples[max(len(d.samples)-1-int(window/Interval), 0)]
	return float64(total(last)-total(first)) / max(last.At.Sub(first.At), window).Seconds()
}

func (d *Detector) decide(now time.Time) {
	on := d.state.Mode == Always || d.state.Mode == Auto && d.crowded
	if on == d.state.On {
		return
	}
	d.state.On = on
	d.state.Since = now
	d.on.Store(on)
	d.changed(d.state)
}
