package purge

import "testing"

func TestABookRemembers16384PurgesAndCoversAllThatIsOlder(t *testing.T) {
	s, b := newSigner(t), filled(16_384)
	if b.byTarget[target(1)] == nil || b.Covers(copyOf(0, 3)) {
		t.Error("it has forgotten the first of 16,384, or covers a later copy that nobody purged")
	}
	s.add(b, s.purge(-1, now))
	if len(b.byTarget) != 16_384 || b.byTarget[target(1)] != nil {
		t.Errorf("after one more it remembers %d, or still the first", len(b.byTarget))
	}
	if !b.Covers(copyOf(0, 1)) || b.Covers(copyOf(0, 3)) {
		t.Error("the horizon is not at the earliest purge left")
	}
}
