package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// minPoll keeps an arbiter that answers at once from making a peer spin.
const minPoll = 50 * time.Millisecond

// manyWaiters is how many waiters make it worth starting a witness before the origin's
// header has shown that one is needed. That halves their wait.
const manyWaiters = 8

// A leaseResult is an answer from the peer that had the lease, or else what this peer takes
// to the origin.
type leaseResult struct {
	result
	// lease must be ended by whoever fetches.
	lease lease
	// witness is started early if many wait for the lease.
	witness  *witnessCall
	deadline time.Time
	// failing is set if the arbiter has heard that the origin fails.
	failing bool
}

// holds reports whether this peer has the lease.
func (l leaseResult) holds() bool {
	_, held := l.lease.(*heldLease)
	return held
}

// acquireLease asks for the key's lease. While another peer has it, it waits for that peer's
// listing and answers from that. A request may also come out with neither: if it would not
// fetch the whole body, if its sender has queued already, if no arbiter answers, if the lease is
// passed, or if time runs out.
func (e *Engine) acquireLease(ctx context.Context, r request, s search, stale fallback) leaseResult {
	out := leaseResult{lease: noLease{}, witness: e.newWitnessCall(r.Query), deadline: r.deadline}
	for r.Whole() && !r.FromPeer && len(s.arbiters) > 0 {
		arbiter := s.arbiters[0]
		s.arbiters = s.arbiters[1:] // If it fails, every waiter moves on to the same next one.

		ruled := e.awaitRuling(ctx, r, s, arbiter, stale)
		out.miss = out.miss.then(ruled.miss)
		out.deadline, r.deadline = ruled.deadline, ruled.deadline
		if !ruled.ok {
			continue
		}
		out.failing = ruled.failing
		if ruled.failing && ruled.reply.Ruling != wire.Granted {
			// The origin is left to whoever has the lease.
			if read := stale.read(); read.answered {
				e.hitForPass.Put(r.Key, policy.OriginError, hitForPassErrorTime)
				return leaseResult{result: read}
			}
		}
		switch ruled.reply.Ruling {
		case wire.Granted:
			out.lease = e.holdLease(arbiter, s.want, e.leaseTerm(ruled.reply), out.witness.start)
			return out
		case wire.Passed, wire.Taken:
			out.miss = out.miss.then(miss{reason: policy.LeasePassed})
			return out
		case wire.Listed:
			read := e.fromLeaseHolder(ctx, r, s, ruled.reply.Listing)
			if read.answered {
				return leaseResult{result: read.result}
			}
			out.miss = out.miss.then(read.miss)
			s = read.search
		}
	}
	return out
}

// fromLeaseHolder answers from the listing that a request has waited for. If its holders
// fail, the search goes on in the swarm.
func (e *Engine) fromLeaseHolder(ctx context.Context, r request, s search, l wire.Listing) swarmResult {
	if reason := e.checkListing(r, l, s.changed); reason != "" {
		return swarmResult{result: missed(reason), search: s}
	}
	read := e.readListing(ctx, r, l)
	if read.answered {
		return swarmResult{result: read}
	}
	others := e.tryListings(ctx, r, s.without(l))
	others.miss = read.miss.then(others.miss)
	return others
}

// A ruling is what came of asking one arbiter.
type ruling struct {
	ok       bool // false if the arbiter failed, or time ran out
	reply    *wire.ReplyLease
	miss     miss
	deadline time.Time
	// failing is set if the arbiter has heard that the origin fails, and this peer takes its word.
	failing bool
}

// awaitRuling asks an arbiter for the lease, and waits for as long as another peer has it. If that
// peer finds the origin failing, a request that has a fallback waits no longer.
func (e *Engine) awaitRuling(ctx context.Context, r request, s search, arbiter wire.Contact, stale fallback) ruling {
	var misses miss
	action, timeout := wire.Take, r.site.Wait/2
	nextWalk := time.Now().Add(r.site.LeaseWait / 2)
	for time.Now().Before(r.deadline) {
		asked := time.Now()
		askCtx, cancel := context.WithDeadline(ctx, earlier(r.deadline, asked.Add(timeout)))
		reply, err := e.cfg.Directory.Lease(askCtx, arbiter, &wire.Lease{Want: s.want, Action: action})
		cancel()
		if err != nil {
			break
		}
		failing := reply.Failing && e.trust.believesFailures()
		if reply.Ruling != wire.Taken || failing && (r.ForHead() || stale.isThere()) {
			return ruling{ok: true, reply: reply, miss: misses, deadline: r.deadline, failing: failing}
		}
		if action == wire.Await {
			if slept := task.Sleep(ctx, minPoll-time.Since(asked)); !slept {
				break
			}
		}

		r.deadline = r.leaseDeadline()
		if time.Now().After(nextWalk) { // The arbiter may be keeping a listing back.
			walk := e.findListing(ctx, r, s)
			misses = misses.then(walk.miss)
			if walk.found {
				listed := &wire.ReplyLease{Ruling: wire.Listed, Listing: walk.listing}
				return ruling{ok: true, reply: listed, miss: misses, deadline: r.deadline}
			}
			nextWalk = time.Now().Add(r.site.LeaseWait / 8)
		}
		action, timeout = wire.Await, e.leaseTerm(reply)+r.site.Wait/2
	}
	if action == wire.Await && !time.Now().Before(r.deadline) {
		misses = misses.then(miss{reason: policy.LeaseTimeout})
	}
	return ruling{miss: misses, deadline: r.deadline}
}

// leaseTerm returns an arbiter's lease term, within reason. The arbiter may run on another
// site file than this peer.
func (e *Engine) leaseTerm(reply *wire.ReplyLease) time.Duration {
	shortest, longest := 3*minPoll.Milliseconds(), 2*e.site().LeaseTerm().Milliseconds()
	return time.Duration(min(max(reply.TermMs, shortest), longest)) * time.Millisecond
}

// A lease is this peer's turn to fetch a key for everybody. No method blocks. All but the first
// end it, and only the first end counts.
type lease interface {
	// noteFailure has the waiters told that the origin fails.
	noteFailure()
	// release has the waiters look for a listing, and one of them take over if there is none.
	release()
	// releaseWith gives the waiters the listing that they were waiting for.
	releaseWith(l wire.Listing)
	// pass sends all the waiters to the origin, as nothing will be shared.
	pass()
}

// noLease is the lease of a fetch that no other peer waits for.
type noLease struct{}

func (noLease) noteFailure()             {}
func (noLease) release()                 {}
func (noLease) releaseWith(wire.Listing) {}
func (noLease) pass()                    {}

// A heldLease is one that an arbiter has granted.
type heldLease struct {
	want           wire.Want
	ended, failing atomic.Bool
	// messages has room for the note of a failure, and for the end.
	messages chan *wire.Lease
}

func (l *heldLease) noteFailure() {
	if first := l.failing.CompareAndSwap(false, true); first {
		l.messages <- &wire.Lease{Want: l.want, Action: wire.Take, Failing: true}
	}
}

func (l *heldLease) release()                         { l.end(wire.Release, wire.Listing{}) }
func (l *heldLease) releaseWith(listing wire.Listing) { l.end(wire.Release, listing) }
func (l *heldLease) pass()                            { l.end(wire.Pass, wire.Listing{}) }

func (l *heldLease) end(action wire.LeaseAction, listing wire.Listing) {
	if first := l.ended.CompareAndSwap(false, true); first {
		l.messages <- &wire.Lease{Want: l.want, Action: action, Listing: listing, Failing: l.failing.Load() && listing.FMD == nil}
	}
}

// holdLease renews a granted lease until it is ended. Renewals and the end go
// out from one goroutine, so that no renewal can overtake the end. It calls
// crowded if many are waiting, which the first renewal comes early to find out.
func (e *Engine) holdLease(arbiter wire.Contact, want wire.Want, term time.Duration, crowded func()) *heldLease {
	l := &heldLease{want: want, messages: make(chan *wire.Lease, 2)}
	e.tasks.Go(func(ctx context.Context) {
		send := func(m *wire.Lease) {
			ctx, cancel := context.WithTimeout(ctx, term)
			defer cancel()
			// If it is lost, the lease lapses.
			reply, err := e.cfg.Directory.Lease(ctx, arbiter, m)
			if err == nil && reply.Waiting >= manyWaiters {
				crowded()
			}
		}
		for pause := minPoll; ; pause = min(2*pause, term/3) {
			select {
			case <-time.After(pause):
				send(&wire.Lease{Want: want, Action: wire.Take})
			case m := <-l.messages:
				send(m)
				if m.Action != wire.Take {
					return
				}
			case <-ctx.Done():
				return
			}
		}
	})
	return l
}
