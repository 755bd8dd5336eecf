package zone

import (
	"cmp"
	"math/cmplx"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxNeighbours is far above the six that a zone has on average.
const maxNeighbours = 24

// A corner of a zone, relative to its owner, starts the side that it shares with a
// neighbour: an index, or -1 at the edge of the space.
type corner struct {
	at        complex128
	neighbour int
}

// Borders returns those of the other owners whose zones touch that of the owner at a
// point, the nearest first.
func Borders(at wire.Point, others []wire.Contact) []wire.Contact {
	relative := func(x, y int) complex128 { return complex(float64(x-at.X), float64(y-at.Y)) }
	zone := []corner{
		{at: relative(0, 0), neighbour: -1},
		{at: relative(wire.Space, 0), neighbour: -1},
		{at: relative(wire.Space, wire.Space), neighbour: -1},
		{at: relative(0, wire.Space), neighbour: -1},
	}
	for i, other := range others {
		if other.At.Known() {
			zone = cut(zone, relative(other.At.X, other.At.Y), i)
		}
	}
	var borders []wire.Contact
	for i, c := range zone {
		// Zones that meet only at a corner, as on a grid, are no neighbours.
		if c.neighbour >= 0 && cmplx.Abs(zone[(i+1)%len(zone)].at-c.at) > 1 {
			borders = append(borders, others[c.neighbour])
		}
	}
	slices.SortStableFunc(borders, func(a, b wire.Contact) int { return cmp.Compare(at.To(a.At), at.To(b.At)) })
	return borders[:min(len(borders), maxNeighbours)]
}

// cut takes from a zone all that is nearer to another owner.
func cut(zone []corner, other complex128, index int) (rest []corner) {
	beyond := func(p complex128) float64 { return real((p - other/2) * cmplx.Conj(other)) }
	for i, from := range zone {
		to := zone[(i+1)%len(zone)]
		a, b := beyond(from.at), beyond(to.at)
		if a <= 0 {
			rest = append(rest, from)
		}
		if (a <= 0) != (b <= 0) {
			crossing := corner{at: from.at + (to.at-from.at)*complex(a/(a-b), 0), neighbour: from.neighbour}
			if a <= 0 {
				crossing.neighbour = index
			}
			rest = append(rest, crossing)
		}
	}
	return rest
}
