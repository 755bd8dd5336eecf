package witness

import (
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func TestEachNodeAndEachOriginHasALimitOfItsOwn(t *testing.T) {
	l := newLimits(0.001) // a burst of one, and no more in this test
	first, second, third := wire.Contact{ID: "first"}, wire.Contact{ID: "second"}, wire.Contact{ID: "third"}
	for i, c := range []struct {
		asker wire.Contact
		url   string
		want  bool
	}{
		{first, "https://a.example/1", true},
		{second, "https://a.example/2", false},
		{first, "https://b.example/", false},
		{third, "https://b.example/", true},
	} {
		if got := l.allowFetch(c.asker, c.url); got != c.want {
			t.Errorf("fetch %d, of %s for the %s node: allowed %v", i, c.url, c.asker.ID, got)
		}
	}
}
