package engine

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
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

	// alone is set if the swarm is known to be of no use.
	alone bool
	// originWait, unless zero, bounds the wait for the origin's header.
	originWait time.Duration

	// slot is where the store has this caller's copy: the key, or one of its variants.
	slot digest.Key
	// changed is when the URL was last invalidated.
	changed time.Time
	// stale is a whole copy that the origin must confirm, if it has an FMD. With
	// standsIn it answers should the origin fail.
	stale    store.Record
	standsIn bool

	witness witnessCall

	// Others may be waiting on either of these. Each is nil if not held.
	flight *flight
	lease  *lease
}

// A witnessCall asks a witness at most once, in the background.
type witnessCall struct {
	e      *Engine
	query  *policy.Query
	once   sync.Once
	result chan *fmd.FMD // gets one value once asked
}

func (w *witnessCall) ask() {
	w.once.Do(func() {
		w.result = make(chan *fmd.FMD, 1)
		w.e.tasks.Go(func(ctx context.Context) { w.result <- w.e.askWitness(ctx, w.query) })
	})
}

func (e *Engine) newRequest(q *policy.Query) *request {
	s := e.Site()
	start := time.Now().Add(-q.Waited)
	r := &request{Query: q, site: s, start: start, limit: start.Add(margin(s.Wait)), miss: policy.NotFound, slot: q.Key}
	if q.Reloads() {
		r.alone, r.miss = true, policy.Reload
	}
	r.witness.e, r.witness.query = e, q
	return r
}

// margin leaves a little of a wait for the work of giving up.
func margin(wait time.Duration) time.Duration { return wait - wait/50 }

// awaitFetch moves the limit out, now that somebody is known to be fetching.
func (r *request) awaitFetch() { r.limit = r.start.Add(margin(max(r.site.Wait, r.site.LeaseWait))) }

// deadline is when the next step that waits on no fetch must be over.
func (r *request) deadline() time.Time { return earlier(r.limit, time.Now().Add(r.site.Wait)) }

// unattendedWait is how long a fetch that has no caller waits for the origin.
func (r *request) unattendedWait() time.Duration { return max(20*time.Second, 2*r.site.LeaseWait) }
