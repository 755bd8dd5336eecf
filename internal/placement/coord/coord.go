// Package coord gives nodes coordinates whose distances predict round trips, by Global
// Network Positioning: a node lies where its distances to a few landmarks best match
// the round trips that it has measured.
//
// GNP places the landmarks in one central step. Here each fits itself to the others in
// turn, which minimises the same error, and lets one leave or return without moving the rest.
package coord

import (
	"cmp"
	"math"
	"math/cmplx"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Near is the round trip within which two nodes are in the same place. Coordinates are
// no more exact than that, and a copy any nearer would gain a reader little.
const Near = 10 * time.Millisecond

// Centre returns the place of the first landmark.
func Centre() wire.Point { return wire.Point{X: wire.Space / 2, Y: wire.Space / 2} }

// A Sample is a measured round trip to a landmark.
type Sample struct {
	At  wire.Point
	RTT time.Duration
}

func vector(p wire.Point) complex128 { return complex(float64(p.X), float64(p.Y)) }

// Fit returns the point with the least squared error. Fewer than three landmarks leave a
// choice, and then it keeps close to the node's last point, if that is known.
func Fit(samples []Sample, last wire.Point) wire.Point {
	if len(samples) == 0 {
		return last
	}
	var starts []complex128
	if last.Known() {
		starts = append(starts, vector(last))
	}
	// The error has local minima, so start from all round the nearest landmark.
	nearest := slices.MinFunc(samples, func(a, b Sample) int { return cmp.Compare(a.RTT, b.RTT) })
	for i := range 8 {
		offset := cmplx.Rect(float64(nearest.RTT.Microseconds()), float64(i)*math.Pi/4)
		starts = append(starts, vector(nearest.At)+offset)
	}

	const worthMoving = 1000 // microseconds of error
	best, least := starts[0], math.Inf(1)
	for _, start := range starts {
		if p, residual := descend(samples, start); residual < least-worthMoving {
			best, least = p, residual
		}
	}
	within := func(x float64) int { return int(min(max(math.Round(x), 1), wire.Space-1)) }
	return wire.Point{X: within(real(best)), Y: within(imag(best))}
}

// descend moves p, again and again, to the mean of where each landmark would have it. No
// such step raises the error, whose root mean square it returns.
func descend(samples []Sample, p complex128) (complex128, float64) {
	var squares float64
	for range 500 {
		var sum complex128
		squares = 0
		for _, s := range samples {
			distance, direction := cmplx.Polar(p - vector(s.At))
			rtt := float64(s.RTT.Microseconds())
			sum += vector(s.At) + cmplx.Rect(rtt, direction)
			squares += (distance - rtt) * (distance - rtt)
		}
		last := p
		p = sum / complex(float64(len(samples)), 0)
		if cmplx.Abs(p-last) < 1 {
			break
		}
	}
	return p, math.Sqrt(squares / float64(len(samples)))
}

// Nearby returns the holders less those that are far further from a reader than the
// nearest of their kind, browser or node. The rest keep their order, and a holder with no
// coordinates stays.
func Nearby(reader wire.Point, holders []wire.Contact) []wire.Contact {
	return slices.DeleteFunc(slices.Clone(holders), func(h wire.Contact) bool {
		return h.At.Known() && slices.ContainsFunc(holders, func(other wire.Contact) bool {
			return other.Browser == h.Browser && 2*reader.To(other.At)+Near < reader.To(h.At)
		})
	})
}
