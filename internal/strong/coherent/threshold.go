package coherent

import (
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Tsubouchi and Matsumoto move the threshold a step, and watch whether responses get quicker. When the mix
// shifts, that cannot tell its own doing from the mix's. Here the home works out what the
// recent reads and writes would have cost under every threshold, and moves straight to the best.

const (
	// The counts fade over memoryOps requests or memoryTicks ticks, whichever takes longer.
	memoryOps, memoryTicks = 400, 5
	// A new threshold must save minGain of the cost, and so many standard errors besides.
	minGain, sigmas = 0.05, 2
)

// tuning is the home's choice of the synchronous set. The home's lock guards it.
type tuning struct {
	fixed     bool
	threshold time.Duration
	// writeCount fades as the edges' counts do. sinceTick counts all requests since the last tick.
	writeCount, sinceTick float64
}

// usage is what an edge has reported.
type usage struct {
	rtt       time.Duration // to the home, or 0 until that is known
	distances map[peer.ID]time.Duration
	// misses are the reads that a lease would not have answered either.
	reads, misses float64
}

// recordHeartbeat takes in what an edge reports, and moves it into or out of the set.
func (h *home) recordHeartbeat(m *member, r *report) {
	m.rtt = r.RTT
	m.reads += float64(r.Reads)
	m.misses += float64(r.Misses)
	h.sinceTick += float64(r.Reads)
	if len(r.Distances) > 0 {
		m.distances = map[peer.ID]time.Duration{}
		for _, d := range r.Distances {
			m.distances[d.ID] = d.RTT
		}
	}
	// An edge at the threshold is not moved in and out by jitter.
	withinJitter := m.synchronous && m.rtt-m.rtt/8-time.Millisecond <= h.threshold
	inside := m.rtt > 0 && (m.rtt <= h.threshold || withinJitter)
	if inside != m.synchronous {
		m.synchronous = inside
		h.updateRoster()
	}
}

func (h *home) setThreshold(t time.Duration) {
	h.threshold = t
	for m := range h.members {
		m.synchronous = m.rtt > 0 && m.rtt <= t
	}
	h.updateRoster()
}

// adapt moves the threshold if another is clearly better, and lets the counts fade.
func (h *home) adapt() {
	edges := slices.DeleteFunc(h.live(), func(m *member) bool { return m.rtt == 0 })
	if !h.fixed {
		if size, better := choose(edges, h.writeCount); better {
			h.setThreshold(thresholdFor(edges, size))
			h.cfg.Log.Info("the synchronous set has changed", "synchronous", size, "edges", len(edges))
		}
	}
	fade := math.Exp(-min(h.sinceTick/memoryOps, 1.0/memoryTicks))
	h.writeCount *= fade
	h.sinceTick = 0
	for _, m := range edges {
		m.reads *= fade
		m.misses *= fade
	}
}

// thresholdFor returns a threshold that takes in so many of the nearest edges.
func thresholdFor(edges []*member, size int) time.Duration {
	switch size {
	case 0:
		return 0
	case len(edges):
		return math.MaxInt64
	}
	return (edges[size-1].rtt + edges[size].rtt) / 2
}

// choose returns how many of the nearest edges are best made synchronous, and whether that is
// clearly better than the present set.
func choose(edges []*member, writes float64) (size int, better bool) {
	counts := []float64{writes}
	for _, m := range edges {
		counts = append(counts, m.reads)
	}
	present := waits(edges, slices.DeleteFunc(slices.Clone(edges), func(m *member) bool { return !m.synchronous }))
	var most float64
	for n := range len(edges) + 1 {
		// Each count is taken for a Poisson variable, whose variance is its mean.
		var cost, gain, variance float64
		for i, wait := range waits(edges, edges[:n]) {
			saved := present[i] - wait
			cost += counts[i] * present[i]
			gain += counts[i] * saved
			variance += counts[i] * saved * saved
		}
		if gain > most && gain > minGain*cost+sigmas*math.Sqrt(variance) {
			size, most = n, gain
		}
	}
	return size, most > 0
}

// waits returns what a synchronous set has a write wait, and then a read at each edge, in seconds.
func waits(edges, set []*member) []float64 {
	waits := make([]float64, 1+len(edges))
	for _, s := range set {
		waits[0] = max(waits[0], s.rtt.Seconds())
	}
	for i, m := range edges {
		hop, onward := m.rtt, time.Duration(0) // to the home
		for _, s := range set {
			d, known := m.distances[s.id]
			nearer := known && d < hop
			if s == m || nearer {
				hop, onward = d, s.rtt
			}
		}
		waits[1+i] = hop.Seconds() + onward.Seconds()*m.misses/max(m.reads, 1)
	}
	return waits
}
