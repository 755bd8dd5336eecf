package crowd

import "testing"

func TestTheSearchClosesInFromEitherSideAndEnds(t *testing.T) {
	for _, c := range []struct{ truth, least, most float64 }{
		{137, 120, 137},
		{0.3, 0.26, 0.3},
		{0, 0, 0},
		{1e6, highestRate, highestRate},
	} {
		s, err := search(2, func(rate float64) (Trial, error) { return Trial{Rate: rate, Held: rate <= c.truth}, nil })
		if err != nil || s.HighestRate < c.least || s.HighestRate > c.most || len(s.Trials) > 12 || s.AtLimit != (c.truth > highestRate) {
			t.Errorf("for %g it found %+v, %v", c.truth, s, err)
		}
	}
}
