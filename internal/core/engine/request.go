package engine

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A request is a query, with the site file and the time by which it is handled. It is
// passed by value, so no step can change it for another.
type request struct {
	*policy.Query
	site  *site.Site
	start time.Time
	// deadline is when the origin is asked, whatever else is going on. It is within waitMs of
	// the start. A step that finds somebody fetching the key returns a later one.
	deadline time.Time
	// early is how much sooner than it must the request gives up. It is random, so that those which
	// wait for the same thing do not all turn to the origin together.
	early time.Duration
	// leaseWait is how long it waits while somebody else fetches.
	leaseWait time.Duration
	// takesStale is set once the origin has failed it.
	takesStale bool
	// canRetry, in a request for a slice that is read ahead, reports whether its caller has yet to need it.
	canRetry func() bool
	// opened is set in a request for a slice that is to be cut from it, if nobody has the slice.
	opened *openFile
}

func newRequest(s *site.Site, q *policy.Query) request {
	r := request{Query: q, site: s, start: time.Now(), early: rand.N(1 + s.Wait/5), leaseWait: max(s.Wait, s.LeaseWait)}
	r.deadline = r.after(s.Wait)
	return r
}

// after returns when a wait that began with the request is over.
func (r request) after(wait time.Duration) time.Time {
	return r.start.Add(lessMargin(wait) - r.early)
}

// leaseDeadline is the deadline of a request that waits for somebody else's fetch.
func (r request) leaseDeadline() time.Time { return r.after(r.leaseWait) }

// stepDeadline is when a step that starts now, and waits for no fetch, must be over.
func (r request) stepDeadline() time.Time { return earlier(r.deadline, time.Now().Add(r.site.Wait)) }

// backgroundTimeout is how long a fetch that has no caller waits for the origin.
func (r request) backgroundTimeout() time.Duration { return max(20*time.Second, 2*r.site.LeaseWait) }

// pass leaves the request to the origin, unless its caller would rather have a 504.
func (r request) pass(reason policy.Reason) Answer {
	if r.OnlyIfCached() {
		return notCached()
	}
	return Pass(reason)
}

// A result is what a step came to: an answer, or else a miss.
type result struct {
	answered bool
	answer   Answer
	miss     miss
}

func answered(answer Answer) result { return result{answered: true, answer: answer} }

func missed(reason policy.Reason) result { return result{miss: miss{reason: reason}} }

// servesCopy reports whether the answer is this peer's own copy.
func (r result) servesCopy() bool { return r.answered && r.answer.Source == policy.FromLocal }

// A miss is what a step learned of why it could not answer. It may have learned nothing.
type miss struct {
	// reason is what was wrong with a copy, a listing, its holders or the lease.
	reason policy.Reason
	// walkFailure is why a walk of the DHT ended early. It says less than any reason.
	walkFailure policy.Reason
}

// then adds what a later step learned. The last reason counts, and the first walk failure.
func (m miss) then(later miss) miss {
	return miss{
		reason:      cmp.Or(later.reason, m.reason),
		walkFailure: cmp.Or(m.walkFailure, later.walkFailure),
	}
}

// missReason chooses the reason that Cache-Status gives, from the steps' misses in order.
func missReason(misses ...miss) policy.Reason {
	var all miss
	for _, m := range misses {
		all = all.then(m)
	}
	return cmp.Or(all.reason, all.walkFailure, policy.NotFound)
}

// lessMargin leaves a little of a wait for the work of giving up.
func lessMargin(wait time.Duration) time.Duration { return wait - wait/50 }

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
