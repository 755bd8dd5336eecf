package zone_test

import (
	"fmt"
	"math"
	"math/cmplx"
	"slices"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

func TestAZoneHas24NeighboursAndLeavesOutTheFurthest(t *testing.T) {
	centre := coord.Centre()
	for _, owners := range []int{24, 25} {
		// All in a ring border its centre, and each is a little nearer than the one before.
		var ring []wire.Contact
		for i := range owners {
			at := cmplx.Rect(float64(200_000-20*i), 2*math.Pi*float64(i)/float64(owners))
			ring = append(ring, wire.Contact{ID: wire.PeerID(fmt.Sprint(i)), At: wire.Point{X: centre.X + int(real(at)), Y: centre.Y + int(imag(at))}})
		}
		neighbours := zone.Borders(centre, ring)
		hasFurthest := slices.ContainsFunc(neighbours, wire.Is(ring[0].ID))
		if len(neighbours) != 24 || hasFurthest != (owners == 24) {
			t.Errorf("of %d it has %d, and the furthest: %t", owners, len(neighbours), hasFurthest)
		}
	}
}
