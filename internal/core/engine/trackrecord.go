package engine

import (
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A route needs minStreak good responses in a row. Each bad one doubles that, up to maxStreak.
const minStreak, maxStreak = 3, 1000

// A trackRecord says of which routes a witness can expect a response that is shareable, and soon
// there. Only then is it worth a peer's while to wait for the witness's copy. Its zero value is ready
// for use, and it is safe for concurrent use.
type trackRecord struct {
	mu      sync.Mutex
	streaks map[int]streak // by the route's ID
}

// A streak counts a route's good responses since its last bad one.
type streak struct{ good, needed int }

func (t *trackRecord) isGood(route *site.Route) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.streaks[route.ID]
	return s.good >= max(s.needed, minStreak)
}

func (t *trackRecord) note(route *site.Route, good bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.streaks[route.ID]
	switch {
	case !good:
		s = streak{needed: min(2*max(s.needed, minStreak), maxStreak)}
	case s.good == maxStreak: // The bad ones are long past.
		s.needed = minStreak
	default:
		s.good++
	}
	if t.streaks == nil {
		t.streaks = map[int]streak{}
	}
	t.streaks[route.ID] = s
}
