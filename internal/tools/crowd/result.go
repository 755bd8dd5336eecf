package crowd

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// maxFailedShare is how many of the visits may fail at a rate that is held.
const maxFailedShare = 0.005

// A Result is what a run measured. docs/emulator.md defines each figure.
type Result struct {
	// Sentence sums it up for a site's owner.
	Sentence string `json:"sentence"`
	Config   Config `json:"config"`

	PageBytes       int     `json:"pageBytes"`
	PageFiles       int     `json:"pageFiles"`
	VisitsPerSecond float64 `json:"visitsPerSecond"`
	// Conditions say what was run, what was real, what was modelled, and what was left out.
	Conditions []string            `json:"conditions"`
	Variants   map[string]*Figures `json:"variants"`
}

// Figures are those of one crowd at one variant.
type Figures struct {
	Visits      int `json:"visits"`
	Failed      int `json:"failed"`
	WrongBodies int `json:"wrongBodies"`
	// Held is set if few visits failed, and the median first page came in time.
	Held bool `json:"held"`

	LoadMs      Quantiles `json:"loadMs"`
	LaterLoadMs Quantiles `json:"laterLoadMs,omitzero"`

	PaidBytesPerVisit    float64 `json:"paidBytesPerVisit"`
	PayloadBytesPerVisit float64 `json:"payloadBytesPerVisit"`
	PeerBytesPerVisit    float64 `json:"peerBytesPerVisit"`
	MostUploadedBytes    int64   `json:"mostUploadedBytes"`
	NodeMessagesPerVisit float64 `json:"nodeMessagesPerVisit"`
	HTTPRequestsPerVisit float64 `json:"httpRequestsPerVisit"`

	*Search
	Timeline []Second `json:"timeline"`
}

// Quantiles summarise times, in milliseconds.
type Quantiles struct {
	P50 float64 `json:"p50"`
	P99 float64 `json:"p99"`
}

// A Second is what happened in one, while visitors were coming or loading their first page.
type Second struct {
	// Arrived counts visits, and Completed and Failed their first pages.
	Arrived   int `json:"arrived"`
	Completed int `json:"completed"`
	Failed    int `json:"failed"`
	// LoadMs is the median of those that completed.
	LoadMs       float64 `json:"loadMs,omitzero"`
	PaidBytes    int64   `json:"paidBytes"`
	PeerBytes    int64   `json:"peerBytes"`
	NodeMessages int64   `json:"nodeMessages"`
}

// Offload returns the share of the bytes that visitors had from each other.
func (s Second) Offload() float64 {
	return float64(s.PeerBytes) / float64(max(s.PeerBytes+s.PaidBytes, 1))
}

func newResult(cfg Config, content *Content) *Result {
	return &Result{
		Config:          cfg,
		PageBytes:       content.bytes,
		PageFiles:       1 + len(content.pages[0].Files),
		VisitsPerSecond: cfg.Rate,
		Conditions:      slices.Concat(conditions(cfg), method(), content.notes, content.unshared()),
		Variants:        map[string]*Figures{},
	}
}

// Err reports wrong bodies. A visit that fails is a finding, and no error.
func (r *Result) Err() error {
	for _, name := range r.Config.Variants {
		if wrong := r.Variants[name].wrongBodies(); wrong > 0 {
			return fmt.Errorf("%d visits to %s got a wrong body", wrong, name)
		}
	}
	return nil
}

func (f *Figures) wrongBodies() int {
	wrong := f.WrongBodies
	if f.Search != nil {
		for _, t := range f.Trials {
			wrong += t.WrongBodies
		}
	}
	return wrong
}

func (f *Figures) failedShare() float64 { return float64(f.Failed) / float64(f.Visits) }

func (r *run) figures() *Figures {
	total := r.readings[len(r.readings)-1]
	perVisit := func(n int64) float64 { return math.Round(100*float64(n)/float64(len(r.visits))) / 100 }
	f := &Figures{
		Visits:               len(r.visits),
		PaidBytesPerVisit:    perVisit(total.paid),
		PayloadBytesPerVisit: perVisit(total.payload),
		PeerBytesPerVisit:    perVisit(total.fromPeers),
		NodeMessagesPerVisit: perVisit(total.messages),
		HTTPRequestsPerVisit: perVisit(total.requests),
		Timeline:             r.timeline(),
	}
	var first, later []time.Duration
	for _, o := range r.outcomes {
		first = append(first, o.loads[0])
		later = append(later, o.loads[1:]...)
		f.MostUploadedBytes = max(f.MostUploadedBytes, o.uploaded)
		if o.failed {
			f.Failed++
		}
		if o.wrong {
			f.WrongBodies++
		}
	}
	f.LoadMs, f.LaterLoadMs = quantiles(first), quantiles(later)
	f.Held = f.WrongBodies == 0 && f.failedShare() <= maxFailedShare && f.LoadMs.P50 <= float64(r.cfg.Within.Milliseconds())
	return f
}

func (r *run) timeline() []Second {
	timeline := make([]Second, len(r.readings))
	loads := make([][]time.Duration, len(timeline))
	index := func(at time.Duration) int { return min(int(at/time.Second), len(timeline)-1) }
	last := 0
	for i, o := range r.outcomes {
		at := r.visits[i].at
		timeline[index(at)].Arrived++
		end := index(at + o.loads[0])
		last = max(last, end)
		if o.failed && len(o.loads) == 1 {
			timeline[end].Failed++
		} else {
			loads[end] = append(loads[end], o.loads[0])
		}
	}

	var before totals
	for i, after := range r.readings {
		s := &timeline[i]
		s.Completed, s.LoadMs = len(loads[i]), quantiles(loads[i]).P50
		s.PaidBytes, s.PeerBytes = after.paid-before.paid, after.fromPeers-before.fromPeers
		s.NodeMessages = after.messages - before.messages
		before = after
	}
	return timeline[:last+1]
}

func quantiles(times []time.Duration) Quantiles {
	if len(times) == 0 {
		return Quantiles{}
	}
	slices.Sort(times)
	at := func(share float64) float64 {
		return float64(times[int(math.Ceil(share*float64(len(times))))-1].Milliseconds())
	}
	return Quantiles{P50: at(0.5), P99: at(0.99)}
}
