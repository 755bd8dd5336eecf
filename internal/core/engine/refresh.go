package engine

import (
	"context"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

const (
	// maxRefreshing bounds the stale copies being refreshed at once, and
	// refreshTimeout each of them.
	maxRefreshing  = 256
	refreshTimeout = 10 * time.Minute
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
	e.tasks.Go(func(context.Context) {
		defer func() { <-e.refreshing }()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), refreshTimeout)
		defer cancel()
		ctx, stop := e.untilClosed(ctx)
		defer stop()
		answer := e.refetch(ctx, r, localResult{found: found, skipSwarm: found.isVariant}, f)
		if !answer.Passed() {
			_, _ = io.Copy(io.Discard, answer.Response.Body)
			_ = answer.Response.Body.Close()
		}
	})
}

// refetch is the last three steps of [Engine.Do], for a flight that has no caller.
func (e *Engine) refetch(ctx context.Context, r request, local localResult, f *flight) Answer {
	swarm := e.fromSwarm(ctx, r, local)
	if swarm.answered {
		f.finish()
		return swarm.answer
	}
	queue := e.acquireLease(ctx, r, swarm.search)
	if queue.answered {
		f.finish()
		return queue.answer
	}
	// If this fails, the next caller starts it again.
	answer, _ := e.fromOrigin(ctx, r, fetchJob{
		local:         local,
		flight:        f,
		lease:         queue.lease,
		witness:       queue.witness,
		headerTimeout: r.backgroundTimeout(),
	})
	return answer
}
