package surge

import (
	"testing"
	"time"
)

const uplink = 1_000_000

// A site sends all that is demanded of it in calm, and a thirtieth of that in a surge.
type site struct {
	*Detector
	totals  Sample
	changes int
}

func newSite(mode Mode) *site {
	s := &site{totals: Sample{At: time.Now()}}
	s.Detector = New(mode, uplink, func(State) { s.changes++ })
	return s
}

// serve has a share of the link demanded for a while.
func (s *site) serve(share float64, lasting time.Duration) {
	for range lasting / Interval {
		demand := int64(share * uplink * Interval.Seconds())
		sent := min(demand, int64(uplink*Interval.Seconds()))
		if s.On() {
			sent = demand / 30
			s.totals.Spared += demand - sent
		}
		s.totals.Sent += sent
		s.totals.At = s.totals.At.Add(Interval)
		s.Add(s.totals)
	}
}

func (s *site) expect(t *testing.T, on bool, changes int) {
	t.Helper()
	if s.On() != on || s.changes != changes {
		t.Fatalf("after %d changes the state is %+v; want %t after %d", s.changes, s.State(), on, changes)
	}
}

func TestASurgeLastsAsLongAsItsCrowd(t *testing.T) {
	s := newSite(Auto)
	s.serve(0.6, time.Hour)
	s.serve(0, time.Minute)
	s.serve(5, Interval) // one large page
	s.serve(0, time.Minute)
	s.expect(t, false, 0)

	s.serve(3, 2*time.Second)
	s.expect(t, true, 1)
	s.serve(3, time.Hour) // The link is nearly idle all this time.
	s.expect(t, true, 1)
	s.serve(0.1, 30*time.Second)
	s.expect(t, false, 2)
}

func TestACrowdThatComesAndGoesMakesOneSurge(t *testing.T) {
	for _, lull := range []float64{0, 0.5, 0.69} {
		s := newSite(Auto)
		for range 100 {
			s.serve(0.9, 5*time.Second)
			s.serve(lull, 15*time.Second)
		}
		s.expect(t, true, 1)
	}
}

func TestTheOwnersModeOverridesTheLink(t *testing.T) {
	s := newSite(Never)
	s.serve(3, time.Minute)
	s.expect(t, false, 0)
	s.SetMode(Auto)
	s.expect(t, true, 1)
	s.SetMode(Always)
	s.serve(0, time.Hour)
	s.expect(t, true, 1)
	s.SetMode(Auto)
	s.expect(t, false, 2)
}

func TestARateIsInBitsUnlessItSaysBytes(t *testing.T) {
	for text, want := range map[string]float64{
		"10Mbit": 1.25e6, "10 Mbit/s": 1.25e6, "10mbit": 1.25e6, "10Mbps": 1.25e6, "10M": 1.25e6, "10Mb/s": 1.25e6, "0.01Gbit": 1.25e6,
		"1.25MB/s": 1.25e6, "1MiB": 1 << 20, "800kbit": 1e5,
		"": 0, "100": 0, "0Mbit": 0, "-1Mbit": 0, "fast": 0, "1.2.3Mbit": 0,
	} {
		if got, err := ParseRate(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}
