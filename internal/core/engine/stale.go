package engine

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// A fallback is the stale copy that may answer a request if the origin fails: this peer's own, or
// else the swarm's last. The swarm is asked only if it comes to that.
type fallback struct {
	// possible is false if there is sure to be none. The functions may then be nil.
	possible bool
	// exists reports whether there is one. It is safe for concurrent use.
	exists func() bool
	// answer tries to answer with it.
	answer func() result
}

var noFallback = fallback{}

func (f fallback) isThere() bool { return f.possible && f.exists() }

func (f fallback) read() result {
	if !f.isThere() {
		return result{}
	}
	return f.answer()
}

func (e *Engine) newFallback(ctx context.Context, r request, found lookup) fallback {
	// again returns the request with time for one more look at the swarm.
	again := func() request {
		stale := r
		stale.takesStale = true
		stale.start = time.Now()
		stale.deadline = stale.after(r.site.Wait)
		return stale
	}
	if found.stale.ifError {
		return fallback{
			possible: true,
			exists:   func() bool { return true },
			answer:   func() result { return e.readCopy(ctx, again(), found.stale.record) },
		}
	}
	if !r.TakesStale() || found.isVariant || r.ForHead() || r.opened != nil {
		return noFallback
	}

	s := search{want: wantFor(r.Query), changed: found.changed}
	if at, _ := e.withdrawn.Get(r.Key); at.After(s.changed) {
		s.changed = at
	}
	s.want.Route, s.want.Stale = 0, true
	find := sync.OnceValue(func() walkResult { return e.findListing(ctx, again(), s) })
	return fallback{
		possible: true,
		exists:   func() bool { return find().found },
		answer:   func() result { return e.fromLeaseHolder(ctx, again(), s, find().listing).result },
	}
}

// fetchOrFallBack is fetch and answerFetch for a request that may have a fallback. An origin that is
// slow to answer counts as failing, but the fetch goes on, and may yet renew the copy.
func (e *Engine) fetchOrFallBack(ctx context.Context, r request, job fetchJob) (Answer, error) {
	type outcome struct {
		got fetched
		err error
	}
	fetchCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, cancel)
	done := make(chan outcome, 1)
	go func() {
		got, err := e.fetch(fetchCtx, r, job)
		if err != nil {
			detach()
		} else {
			got.response.Body = onClose(got.response.Body, func() { detach() })
		}
		done <- outcome{got: got, err: err}
	}()

	select {
	case o := <-done:
		return e.answerFetch(ctx, r, job, o.got, o.err)
	case <-time.After(r.patience(job.retry)):
	}
	reportFailure(r, job.lease)
	stale := job.fallback.read()
	if !stale.answered {
		o := <-done
		return e.answerFetch(ctx, r, job, o.got, o.err)
	}

	detach()
	if len(done) == 0 { // Until the fetch ends, other callers take their stale copy at once.
		e.hitForPass.Put(r.Key, policy.OriginError, r.backgroundTimeout())
		job.flight.fail()
	}
	giveUp := time.AfterFunc(r.backgroundTimeout(), cancel)
	e.inBackground(ctx, func(ctx context.Context) Answer {
		context.AfterFunc(ctx, cancel)
		o := <-done
		giveUp.Stop()
		return e.answerNobody(ctx, r, job, o.got, o.err)
	})
	return stale.answer, nil
}

// reportFailure has the peers who wait for a lease told that the origin fails, if their route lets them act on that.
func reportFailure(r request, l lease) {
	if r.Route.StaleIfError > 0 {
		l.noteFailure()
	}
}

// patience is how long the origin may take over its header before a fallback answers. With the route's
// staleIfError, the peers who wait for this fetch must hear of that before they give up.
func (r request) patience(retry bool) time.Duration {
	wait := max(r.site.Wait, r.site.LeaseWait)
	switch {
	case retry:
		return r.site.Wait
	case r.TakesStale():
		return wait * 3 / 4
	}
	return wait
}
