package emulator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/cmplx"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// Of the coherent scenario.
const (
	nearestEdge, farthestEdge = 5 * time.Millisecond, 150 * time.Millisecond
	fixedThreshold            = 40 * time.Millisecond
	databaseTables            = 40
	databaseTime              = 2 * time.Millisecond
	// maxSweep bounds the fixed thresholds that the adaptive one is held against.
	maxSweep = 9
	// The edge is cut off early in the second phase, which has both writes and hits.
	cutFrom, cutUntil = 1.05, 1.25 // phases
)

// writeShares returns the share of writes in each phase.
func writeShares() []float64 { return []float64{0.02, 0.2, 0.8} }

func (c Config) checkCoherent() error {
	switch {
	case c.Peers < 3 || c.Peers > 33:
		return errors.New("--peers: coherent takes a home and 2 to 32 edges, so write a number from 3 to 33")
	case c.Rate == 0 || c.Rate > 2000:
		return errors.New("--rate: in coherent, write the requests a second at all edges together, up to 2000")
	case c.Size > 1<<20:
		return errors.New("--size: in coherent, write the size of a query's result, up to 1MiB")
	case c.RTT != 0:
		return errors.New("coherent has its edges from 5 to 150 ms away; drop --rtt")
	case c.Sign || c.Trust != "signed" || !c.Reshare:
		return errors.New("coherent has only the site's own nodes; drop --trust, --sign and --reshare")
	}
	return nil
}

// A design is one way to run the edges.
type design struct {
	adaptive            bool
	threshold           time.Duration
	uncached, leaseless bool
}

// An access is one request at an edge.
type access struct {
	at          time.Duration
	edge, table int
	write       bool
}

// A mix is all that the seed decides.
type mix struct {
	places   []complex128 // of the edges, the nearest first
	accesses []access
	phase    time.Duration
}

func newMix(c Config) mix {
	random, edges, shares := rand.New(rand.NewPCG(c.Seed, 0)), c.Peers-1, writeShares()
	m := mix{phase: c.due(c.Requests) / time.Duration(len(shares))}
	for i := range edges { // They lie within a right angle, each further by the same factor.
		distance := float64(nearestEdge) * math.Pow(float64(farthestEdge)/float64(nearestEdge), float64(i)/float64(edges-1))
		m.places = append(m.places, cmplx.Rect(distance, math.Pi/2*random.Float64()))
	}
	pick := zipf(databaseTables, 1, random)
	for i := range c.Requests {
		a := access{c.due(i), random.IntN(edges), pick(), random.Float64() < shares[i*len(shares)/c.Requests]}
		if a.write { // The tables that are written most are read least.
			a.table = databaseTables - 1 - a.table
		}
		m.accesses = append(m.accesses, a)
	}
	return m
}

// sweep returns a threshold for each size of the synchronous set, or for as many as are run.
func (m mix) sweep() []time.Duration {
	thresholds, edges := []time.Duration{0}, len(m.places)
	steps := min(edges, maxSweep-1)
	for i := 1; i < steps; i++ {
		size := i * edges / steps
		thresholds = append(thresholds, time.Duration(cmplx.Abs(m.places[size-1])+cmplx.Abs(m.places[size]))/2)
	}
	return append(thresholds, everyEdge)
}

const everyEdge = time.Minute

// runCoherent runs all designs at once, each on a network of its own, so that a busy machine
// slows them alike.
func runCoherent(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	began, m := time.Now(), newMix(cfg)
	variants := map[string]design{
		"origin-only": {uncached: true}, "sync-all": {threshold: everyEdge}, "fixed": {threshold: fixedThreshold}, "adaptive": {adaptive: true},
	}
	leaseless := design{threshold: everyEdge, leaseless: true}
	designs := []design{leaseless}
	for _, threshold := range m.sweep() {
		designs = append(designs, design{threshold: threshold})
	}
	for _, d := range variants {
		designs = append(designs, d)
	}
	trials := map[design]*trial{}
	for _, d := range designs {
		if trials[d] != nil {
			continue
		}
		t, err := newTrial(cfg, m, d)
		if err != nil {
			return nil, err
		}
		defer t.close()
		trials[d] = t
	}
	// A home that has just started keeps no result for 10 s.
	if !task.Sleep(ctx, 11*time.Second) {
		return nil, ctx.Err()
	}

	start := time.Now()
	var running sync.WaitGroup
	for _, t := range trials {
		running.Go(func() { t.run(ctx, start) })
	}
	for done := 0; done < cfg.Requests && task.Sleep(ctx, 100*time.Millisecond); {
		done = min(int(time.Since(start).Seconds()*cfg.Rate), cfg.Requests)
		progress("requests", done, cfg.Requests)
	}
	running.Wait()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}

	results := map[string]*Result{}
	for name, d := range variants {
		results[name] = trials[d].result(name, start.Sub(began))
	}
	whole := combine(cfg, results)
	whole.Coherent = new(*whole.Coherent)
	whole.Coherent.StaleWithoutLeases = trials[leaseless].result("", 0).StaleReads
	for _, threshold := range m.sweep() {
		fixed := trials[design{threshold: threshold}].result("", 0)
		whole.Coherent.Sweep = append(whole.Coherent.Sweep, Fixed{milliseconds(threshold), *fixed.StaleReads, fixed.Coherent.Phases})
	}
	return whole, nil
}

// CoherentResult has the figures that only the coherent scenario has.
type CoherentResult struct {
	Phases []Phase `json:"phases"`
	// Failovers counts the requests that an edge could not answer, and that were made again at another.
	Failovers int `json:"failovers"`

	// These two are at the top level alone.
	Sweep              []Fixed `json:"sweep,omitempty"`
	StaleWithoutLeases *int    `json:"staleWithoutLeases,omitempty"`
}

// A Phase is a time with one share of writes. It counts as settled in its second half.
type Phase struct {
	Writes    float64 `json:"writes"`
	MeanMs    float64 `json:"meanMs"`
	SettledMs float64 `json:"settledMs"`
	// Synchronous is the size of the set at the end, and Changes how often that changed once settled.
	Synchronous int `json:"synchronous"`
	Changes     int `json:"changes"`
}

// Fixed is how one fixed threshold did.
type Fixed struct {
	ThresholdMs float64 `json:"thresholdMs"`
	StaleReads  int     `json:"staleReads"`
	Phases      []Phase `json:"phases"`
}

// Best returns a phase as it went under the fixed threshold that settled lowest in it.
func (c *CoherentResult) Best(phase int) Phase {
	return slices.MinFunc(c.Sweep, func(a, b Fixed) int {
		return cmp.Compare(a.Phases[phase].SettledMs, b.Phases[phase].SettledMs)
	}).Phases[phase]
}

func (c *CoherentResult) rows(row func(name string, value func(*Result) string)) {
	row("stale reads", func(v *Result) string { return fmt.Sprint(*v.StaleReads) })
	row("made again at another edge", func(v *Result) string { return fmt.Sprint(v.Coherent.Failovers) })
	for i, p := range c.Phases {
		row(fmt.Sprintf("%.0f%% writes: settled mean", 100*p.Writes), func(v *Result) string { return fmt.Sprintf("%.1f ms", v.Coherent.Phases[i].SettledMs) })
		row(fmt.Sprintf("  over the best fixed, %.1f ms", c.Best(i).SettledMs), func(v *Result) string {
			return fmt.Sprintf("%.2f", v.Coherent.Phases[i].SettledMs/c.Best(i).SettledMs)
		})
		row(fmt.Sprintf("  synchronous edges; best %d", c.Best(i).Synchronous), func(v *Result) string { return fmt.Sprint(v.Coherent.Phases[i].Synchronous) })
	}
}

func (c *CoherentResult) notes(cfg Config) []string {
	return []string{
		fmt.Sprintf("coherent: a home and %d edges, %v to %v away, seed %d. One edge is cut off early in the second phase.", cfg.Peers-1, nearestEdge, farthestEdge, cfg.Seed),
		"Origin requests are the database's reads and writes.",
		fmt.Sprintf("The fixed variant has %v. The best fixed threshold of each phase is from %d that were run beside these.", fixedThreshold, len(c.Sweep)),
		fmt.Sprintf("With leases off, sync-all gave %d stale reads.", *c.StaleWithoutLeases),
	}
}
