package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Do answers one request. It fails only if the origin does, or ctx is done; ctx
// covers the reading of the body too.
func (e *Engine) Do(ctx context.Context, req *policy.Request) (Answer, error) {
	// A request that cannot be shared goes to the origin untouched.
	r, reason := e.match(req)
	if reason != "" {
		return unmatched(req, reason), nil
	}
	answer, err := e.get(ctx, r)
	if err != nil || answer.slices == nil {
		return answer, err
	}
	// It is a large file, and only its head has been got. Each slice takes the same steps.
	return e.fromSlices(ctx, r, answer)
}

// get is the way of a request that has a key.
func (e *Engine) get(ctx context.Context, r request) (Answer, error) {
	// 1. Look for a copy in this peer's store.
	local := e.fromStore(ctx, r)
	if local.answered {
		return local.answer, nil
	}

	// 2. Of this peer's callers who miss one key, one leads a flight and goes on. The
	// others follow it, and are answered with its response.
	turn := e.collapse(ctx, r, local)
	if turn.answered {
		return turn.answer, nil
	}
	r.deadline = turn.deadline

	// 3. Look for a listing in the swarm, and read the body from its holders.
	swarm := e.fromSwarm(ctx, r, turn.localResult)
	if swarm.answered {
		turn.flight.finish()
		return swarm.answer, nil
	}
	if r.canRetry != nil && !time.Now().Before(r.deadline) && r.canRetry() {
		turn.flight.finish()
		return Answer{}, errLate
	}

	// 4. If the file may be a large one, have the origin asked for its head alone.
	head := e.fromProbe(ctx, r, turn.found, swarm.search)
	if head.answered {
		turn.flight.finish()
		return head.answer, nil
	}

	// 5. Of all the peers who find nothing, one gets the key's lease and goes on. The others
	// wait for its listing and are answered from that, or from a stale one if it finds the origin failing.
	fallback := e.newFallback(ctx, r, turn.found)
	queue := e.acquireLease(ctx, r, swarm.search, fallback)
	if queue.answered {
		turn.flight.finish()
		return queue.answer, nil
	}
	r.deadline = queue.deadline

	// 6. Have a witness fetch it, if one would have to anyway. Otherwise fetch from the origin.
	// Storing and publishing then go on behind the answer, and end the flight and the lease.
	witnessed := e.fromWitness(ctx, r, swarm.search.changed, queue)
	if witnessed.answered {
		turn.flight.finish()
		return witnessed.answer, nil
	}
	return e.fromOrigin(ctx, r, fetchJob{
		reason:   missReason(turn.miss, swarm.miss, queue.miss, witnessed.miss),
		local:    turn.localResult,
		flight:   turn.flight,
		lease:    queue.lease,
		witness:  queue.witness,
		fallback: fallback,
		retry:    queue.failing,
	})
}

// Hit is the first step of Do, for a copy that needs nothing of the network. It
// reports false if there is none.
func (e *Engine) Hit(ctx context.Context, req *policy.Request) (Answer, bool) {
	revision := e.revision()
	r, reason := e.match(req)
	if reason != "" {
		return Answer{}, false
	}
	found := e.copies.lookUp(r)
	if found.use != policy.Serve || policy.IsHead(found.record.FMD) {
		return Answer{}, false
	}
	read := e.readCopy(ctx, r, found.record)
	if !read.servesCopy() {
		return Answer{}, false
	}
	read.answer.Reuse = e.newReuse(r, found, revision)
	return read.answer, true
}

// match finds a request's route and key, or the reason why the engine will not handle it.
func (e *Engine) match(req *policy.Request) (request, policy.Reason) {
	if e.tasks.Context().Err() != nil {
		return request{}, policy.Closed
	}
	s := e.site()
	q, reason := policy.Match(s, req)
	if reason != "" {
		return request{}, reason
	}
	q.Take(policy.Sliced | policy.Exact)
	return newRequest(s, q), ""
}

// unmatched answers a request that the engine will not handle. Only where this peer is the
// cache for it does only-if-cached keep it from the origin.
func unmatched(req *policy.Request, reason policy.Reason) Answer {
	isCache := reason != policy.NoRoute && reason != policy.Closed
	if isCache && !policy.Unsafe(req.Method) && req.OnlyIfCached() {
		return notCached()
	}
	return Pass(reason)
}
