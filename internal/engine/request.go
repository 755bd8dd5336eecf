package engine

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/site"
)

// A request is a query on its way through the engine.
type request struct {
	*policy.Query
	site *site.Site

	start time.Time
	// limit is when the origin is asked, whatever else is going on.
	limit time.Time
	// miss is the best explanation so far of why the origin must be asked.
	miss policy.Reason

	// Others may be waiting on either of these. Each is nil if not held.
	flight *flight
	lease  *lease
}

func newRequest(s *site.Site, q *policy.Query) *request {
	now := time.Now()
	return &request{Query: q, site: s, start: now, limit: now.Add(margin(s.Wait)), miss: policy.NotFound}
}

// margin leaves a little of a wait for the work of giving up.
func margin(wait time.Duration) time.Duration { return wait - wait/50 }

// awaitFetch moves the limit out, now that somebody is known to be fetching.
func (r *request) awaitFetch() { r.limit = r.start.Add(margin(max(r.site.Wait, r.site.LeaseWait))) }

// deadline is when the next step that waits on no fetch must be over.
func (r *request) deadline() time.Time { return earlier(r.limit, time.Now().Add(r.site.Wait)) }

// flights collapses the requests for one key within this peer, as leases do
// across peers. Its zero value is ready for use.
type flights struct {
	mu    sync.Mutex
	byKey map[digest.Key]*flight
}

type flight struct {
	owner  *flights
	key    digest.Key
	landed chan struct{}
	failed bool // set before landed is closed
}

// join returns the flight for a key, and whether the caller leads it.
func (fs *flights) join(key digest.Key) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.byKey[key]; f != nil {
		return f, false
	}
	if fs.byKey == nil {
		fs.byKey = map[digest.Key]*flight{}
	}
	fs.byKey[key] = &flight{owner: fs, key: key, landed: make(chan struct{})}
	return fs.byKey[key], true
}

// board gives r the flight for its key, or else waits for that flight to land.
// It reports whether r should board again: if a leader fails one of its followers
// takes over, but if it succeeds and leaves them no copy, they all go on at once.
func (fs *flights) board(ctx context.Context, r *request) (again bool) {
	f, leads := fs.join(r.Key)
	if leads {
		r.flight = f
		return false
	}
	r.awaitFetch()
	select {
	case <-f.landed:
		return f.failed
	case <-time.After(time.Until(r.limit)):
		r.miss = policy.LeaseTimeout
	case <-ctx.Done():
	}
	return false
}

// land wakes the flight's followers. It does nothing on a nil flight.
func (f *flight) land(failed bool) {
	if f == nil {
		return
	}
	f.owner.mu.Lock()
	defer f.owner.mu.Unlock()
	delete(f.owner.byKey, f.key)
	f.failed = failed
	close(f.landed)
}
