package coord_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func at(xMs, yMs int) wire.Point {
	return wire.Point{X: coord.Centre().X + 1000*xMs, Y: coord.Centre().Y + 1000*yMs}
}

// measure returns what a node at a true place sees of landmarks, which have other coordinates.
func measure(node wire.Point, truth, fitted []wire.Point) (samples []coord.Sample) {
	for i, p := range fitted {
		samples = append(samples, coord.Sample{At: p, RTT: node.To(truth[i])})
	}
	return samples
}

func TestCoordinatesPredictRoundTripsThatWereNeverMeasured(t *testing.T) {
	truth := []wire.Point{at(40, 10), at(-90, 60), at(130, -70), at(0, -120)}
	landmarks := []wire.Point{coord.Centre()}
	for _, p := range truth[1:] {
		landmarks = append(landmarks, coord.Fit(measure(p, truth, landmarks), wire.Point{}))
	}
	place := rapid.Custom(func(t *rapid.T) wire.Point {
		return at(rapid.IntRange(-200, 200).Draw(t, "x"), rapid.IntRange(-200, 200).Draw(t, "y"))
	})
	swarmtest.Property(t, func(t *rapid.T) {
		a, b := place.Draw(t, "a"), place.Draw(t, "b")
		fitA, fitB := coord.Fit(measure(a, truth, landmarks), wire.Point{}), coord.Fit(measure(b, truth, landmarks), wire.Point{})
		if off := (fitA.To(fitB) - a.To(b)).Abs(); off > 3*time.Millisecond {
			t.Fatalf("the prediction is %v off", off)
		}
		for left := 1; left < len(landmarks); left++ {
			if moved := coord.Fit(measure(a, truth, landmarks[:left]), fitA).To(fitA); moved > 3*time.Millisecond {
				t.Fatalf("with %d landmarks left, the node moves by %v", left, moved)
			}
		}
	})
}

func TestAnySamplesGiveAPointWithinTheSpace(t *testing.T) {
	if p := coord.Fit([]coord.Sample{{At: wire.Point{X: 1, Y: 1}, RTT: time.Hour}, {At: coord.Centre()}}, wire.Point{}); !p.Known() {
		t.Error(p)
	}
	if p := coord.Fit(nil, wire.Point{}); p.Known() {
		t.Error("with no landmark:", p)
	}
}

func TestNearby(t *testing.T) {
	holders := []wire.Contact{
		{ID: "far", At: at(100, 0)}, {ID: "unplaced"}, {ID: "nearish", At: at(0, 40)}, {ID: "near", At: at(20, 0)},
		{ID: "far browser", At: at(100, 0), Browser: true},
	}
	if got := coord.Nearby(at(0, 0), holders); !slices.EqualFunc(got, holders[1:], func(a, b wire.Contact) bool { return a.ID == b.ID }) {
		t.Error(got)
	}
	if got := coord.Nearby(wire.Point{}, holders); len(got) != len(holders) {
		t.Error("for a reader with no coordinates:", got)
	}
}
