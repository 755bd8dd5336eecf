package engine

import (
	"context"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

const (
	// maxRefreshing bounds the stale copies being refreshed at once.
	maxRefreshing = 256
	// backgroundLifetime bounds any work that no caller waits for.
	backgroundLifetime = 10 * time.Minute
)

// refresh replaces a stale copy in the background, unless that is under way. It is the
// second half of stale-while-revalidate.
func (e *Engine) refresh(ctx context.Context, q *policy.Query) {
	r := newRequest(e.site(), q)
	if reason, _ := e.hitForPass.Get(r.Key); reason == policy.OriginError {
		return
	}
	found := e.copies.lookUp(r)
	if found.use == policy.Serve {
		return
	}
	f, leads := e.callers.join(found.slot, forever)
	if !leads {
		return
	}
	select {
	case e.refreshing <- struct{}{}:
	default:
		f.finish()
		return
	}
	e.inBackground(ctx, func(ctx context.Context) Answer {
		context.AfterFunc(ctx, func() { <-e.refreshing })
		return e.refetch(ctx, r, localResult{found: found, skipSwarm: found.isVariant}, f)
	})
}

// inBackground gets an answer for no caller, and reads its body to the end so that it is stored.
func (e *Engine) inBackground(ctx context.Context, get func(context.Context) Answer) {
	e.tasks.Go(func(context.Context) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), backgroundLifetime)
		defer cancel()
		ctx, stop := e.untilClosed(ctx)
		defer stop()
		answer := get(ctx)
		if !answer.Passed() {
			_, _ = io.Copy(io.Discard, answer.Response.Body)
			_ = answer.Response.Body.Close()
		}
	})
}

// refetch is the steps of get from the swarm on, for a flight that has no caller.
func (e *Engine) refetch(ctx context.Context, r request, local localResult, f *flight) Answer {
	swarm := e.fromSwarm(ctx, r, local)
	if swarm.answered {
		f.finish()
		return swarm.answer
	}
	head := e.fromProbe(ctx, r, local.found, swarm.search)
	if head.answered {
		f.finish()
		return head.answer
	}
	queue := e.acquireLease(ctx, r, swarm.search, noFallback)
	if queue.answered {
		f.finish()
		return queue.answer
	}
	// If this fails, the next caller starts it again.
	job := fetchJob{local: local, flight: f, lease: queue.lease, witness: queue.witness}
	if local.found.stale.ifError {
		job.fallback = e.newFallback(ctx, r, local.found)
	}
	return e.fetchBehind(ctx, r, job)
}

// fetchBehind is the last step of get, for a flight that has no caller.
func (e *Engine) fetchBehind(ctx context.Context, r request, job fetchJob) Answer {
	job.headerTimeout = r.backgroundTimeout()
	slow := time.AfterFunc(r.patience(false), func() { e.noteSlow(r, job) })
	got, err := e.fetch(ctx, r, job)
	slow.Stop()
	return e.answerNobody(ctx, r, job, got, err)
}

// noteSlow has the callers who wait for a head, here and at other peers, take a stale copy if they may.
func (e *Engine) noteSlow(r request, job fetchJob) {
	if r.ForHead() {
		reportFailure(r, job.lease)
		e.hitForPass.Put(r.Key, policy.OriginError, r.backgroundTimeout())
	}
}

// answerNobody returns an answer whose body is to be read only so that it is stored.
func (e *Engine) answerNobody(ctx context.Context, r request, job fetchJob, got fetched, err error) Answer {
	switch {
	case err != nil:
		return Pass(policy.Unreachable)
	case got.sliced:
		_ = got.response.Body.Close()
		head := newRequest(r.site, r.Head())
		return e.fetchBehind(ctx, head, fetchJob{flight: job.flight, lease: job.lease, witness: e.newWitnessCall(head.Query)})
	case !got.kept:
		_ = got.response.Body.Close()
		return Pass(got.unshareable)
	}
	return Answer{Response: got.response}
}
