package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// A turn is how a request comes out of collapsing: answered, or with a flight to lead.
type turn struct {
	// localResult is the latest look at the store, with what the earlier ones learned.
	localResult
	// flight must be ended by whoever answers the request.
	flight   *flight
	deadline time.Time
}

// collapse makes a request the leader of its key's flight, or else follows the leader. If a
// leader fails, one follower takes over. If it succeeds and leaves them no copy, they all go
// on at once, each with a flight that nobody follows.
func (e *Engine) collapse(ctx context.Context, r request, local localResult) turn {
	own := e.callers.solo()
	for {
		var followed followResult
		if r.Whole() {
			f, leads := e.flightsOf(r).join(local.found.slot, r.site.LeaseWait)
			if leads {
				own = f
			} else if mayFollow(r, local) {
				r.deadline = r.leaseDeadline()
				followed = e.follow(ctx, r, local.found, f)
			}
		}
		if followed.answered {
			return turn{localResult: localResult{result: followed.result}}
		}

		// A leader looks again too, as the last one may have finished in between.
		again := e.fromStore(ctx, r)
		if again.answered {
			own.finish()
			return turn{localResult: again}
		}
		again.miss = local.miss.then(followed.miss).then(again.miss)
		again.skipSwarm = again.skipSwarm || local.skipSwarm
		if !followed.leaderFailed {
			return turn{localResult: again, flight: own, deadline: r.deadline}
		}
		local = again
	}
}

// flightsOf returns the group in which a request leads or follows.
func (e *Engine) flightsOf(r request) *flightGroup {
	if r.FromPeer {
		return &e.peers
	}
	return &e.callers
}

// mayFollow reports whether another caller's response could be any good to a request. A
// variant is not shared with other peers, but it is with this peer's callers.
func mayFollow(r request, local localResult) bool {
	if r.Reloads() || r.opened != nil {
		return false
	}
	return !local.skipSwarm || local.found.isVariant
}

// A followResult is what came of waiting for a leader.
type followResult struct {
	result
	leaderFailed bool
}

// follow waits for a flight to end. It answers sooner, with the leader's own response, if the
// body of that starts to come from the origin and suits the request.
func (e *Engine) follow(ctx context.Context, r request, found lookup, f *flight) followResult {
	timeout := time.NewTimer(time.Until(r.deadline))
	defer timeout.Stop()
	streaming := f.streaming
	for {
		select {
		case <-streaming:
			streaming = nil // It stays closed, and must not be selected again.
			use, reason := e.copies.use(r.Query, f.draft, found.changed)
			if reason == policy.Purged {
				continue // The flight will count as failed.
			}
			if use != policy.Serve {
				return followResult{}
			}
			if shared := e.shareResponse(ctx, r, f); shared.answered {
				return followResult{result: shared}
			}
		case <-f.done:
			return followResult{leaderFailed: f.failed}
		case <-timeout.C:
			return followResult{result: missed(policy.LeaseTimeout)}
		case <-ctx.Done():
			return followResult{}
		}
	}
}

// shareResponse answers a follower with the response that its leader is receiving, if the
// follower wants that just as it is.
func (e *Engine) shareResponse(ctx context.Context, r request, f *flight) result {
	header := policy.Header(f.draft.Header)
	suits := r.Pin == nil && r.Selects(header) && !r.Confirms(200, header, e.cfg.Now())
	if !suits {
		return result{}
	}
	body, ok := f.body.followerReader(ctx, r.Fetch, header)
	if !ok {
		return result{}
	}
	return answered(Answer{
		Outcome:  policy.Forwarded(policy.Collapsed),
		Response: &Response{Status: 200, Header: policy.Unmarked(header), Body: body},
	})
}
