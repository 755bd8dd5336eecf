package directory

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A lease makes one peer the one who asks the origin. The holder must renew it
// every term, so one that dies in silence is replaced like one that gives up.
type lease struct {
	holder       wire.PeerID // empty once the holder has passed
	since, until time.Time
	waiting      int  // the peers who have found it taken
	unsigned     bool // whether an unsigned listing would do for the holder
	news         *news
}

// news tells a lease's waiters to ask again.
type news struct {
	done    chan struct{}
	waiting int // set before done is closed
}

// A failure is a lease holder's word that the origin fails. Peers who may use a stale copy then do, and
// leave the origin to whoever has the lease.
type failure struct {
	reporter wire.PeerID
	at       time.Time
}

const (
	// failureTime is how long that word counts, and the longest that it does while its giver keeps the lease.
	failureTime = 30 * time.Second
	// pace is the time between letting two waiters go.
	pace    = 300 * time.Microsecond
	barTime = time.Minute
)

// Lease rules on a request for a key's lease. If wait is set and another peer
// has it, Lease first waits up to a term for that to change.
func (t *Table) Lease(ctx context.Context, from wire.PeerID, want *wire.Want, wait bool) *wire.ReplyLease {
	ctx, cancel := context.WithTimeout(ctx, t.term)
	defer cancel()
	failedBefore := t.failures.Has(want.Key)
	for crowd, paced := 0, false; ; {
		reply, current := t.rule(from, want, !wait)
		if reply.Ruling == wire.Listed && crowd > wire.MaxContacts && !paced {
			// Let go all at once, a crowd would fall on the first holder. One by
			// one, the later find the earlier listed.
			task.Sleep(ctx, min(time.Duration(rand.IntN(crowd))*pace, t.term/2))
			paced = true
			continue
		}
		if reply.Ruling != wire.Taken || !wait || reply.Failing && !failedBefore {
			reply.Waiting = max(reply.Waiting, crowd)
			return reply
		}
		select {
		case <-current.news.done:
			crowd = current.news.waiting
		case <-time.After(time.Until(current.until)):
		case <-ctx.Done():
			return reply
		}
	}
}

func (t *Table) rule(from wire.PeerID, want *wire.Want, first bool) (*wire.ReplyLease, lease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := &wire.ReplyLease{TermMs: t.term.Milliseconds()}
	l, held := t.leases.Get(want.Key)
	held = held && time.Now().Before(l.until)
	if held && l.holder == from { // a renewal
		reply.Ruling, reply.Waiting = wire.Granted, l.waiting
		t.extend(want.Key, l)
		return reply, lease{}
	}
	listing, listed := t.get(from, want)
	if listed {
		listed = t.admitWaiter(listing, want)
	}
	failed, isFailing := t.failures.Get(want.Key)
	reply.Failing = isFailing && !listed && (!held || time.Since(l.since) < failureTime)
	// A peer may have lied of a failure, so the others get the first chance to try again.
	mustYield := isFailing && failed.reporter == from && time.Since(failed.at) < 2*t.term
	switch {
	case listed:
		reply.Ruling, reply.Listing = wire.Listed, listing
	case held && l.holder == "":
		reply.Ruling = wire.Passed
	case held:
		reply.Ruling = wire.Taken
		if first {
			l.waiting++
		}
		return reply, *l
	case t.barred.Has(from) || mustYield:
		reply.Ruling = wire.Passed
	default:
		reply.Ruling = wire.Granted
		t.extend(want.Key, &lease{holder: from, since: time.Now(), unsigned: want.Unsigned, news: &news{done: make(chan struct{})}})
	}
	return reply, lease{}
}

// admitWaiter counts a waiter against a listing, and reports whether it still stands a chance.
// The rest would only be refused, and walk and queue again.
func (t *Table) admitWaiter(l wire.Listing, want *wire.Want) bool {
	e := t.shelf(l.FMD.Signed()).get(l.FMD.Key)
	if want.Serves == 0 || e == nil {
		return true
	}
	e.sent++
	return e.sent <= want.Serves
}

// Leased reports whether a peer has a key's lease.
func (t *Table) Leased(key digest.Key) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, held := t.leases.Get(key)
	return held && l.holder != ""
}

func (t *Table) extend(key digest.Key, l *lease) {
	l.until = time.Now().Add(t.term)
	t.leases.Put(key, l, t.term)
}

// Report takes the word of a lease's holder on whether the origin fails.
func (t *Table) Report(from wire.PeerID, key digest.Key, failing bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, held := t.leases.Get(key)
	if !held || l.holder != from {
		return
	}
	if !failing {
		t.failures.Delete(key)
		return
	}
	isNews := !t.failures.Has(key)
	t.failures.Put(key, failure{reporter: from, at: time.Now()}, failureTime)
	if isNews {
		t.wake(key)
	}
}

// Release ends a peer's lease, so that one waiter may take over. With pass it
// sends them all to the origin instead, and newcomers too for a term: the
// response will not be shared, and they would only queue for it one by one.
func (t *Table) Release(from wire.PeerID, key digest.Key, pass bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, held := t.leases.Get(key)
	if !held || l.holder != from {
		return
	}
	t.wake(key)
	l.holder = ""
	if pass {
		t.extend(key, l)
	} else {
		t.leases.Delete(key)
	}
}

// overtake ends a lease that has been held for long, now that somebody else has listed
// the key. Its holder's origin may only have hung, so it just gets no lease for a while.
func (t *Table) overtake(key digest.Key, listed wire.Listing) {
	l, held := t.leases.Get(key)
	if !held || l.holder == "" {
		return
	}
	wouldDo := listed.FMD.Signed() || l.unsigned
	byAnother := !slices.ContainsFunc(listed.Holders, wire.Is(l.holder))
	if wouldDo && byAnother && time.Since(l.since) > 3*t.term {
		t.barred.Put(l.holder, struct{}{}, barTime)
		t.leases.Delete(key)
	}
}

func (t *Table) wake(key digest.Key) {
	if l, held := t.leases.Get(key); held {
		l.news.waiting = l.waiting
		close(l.news.done)
		l.news = &news{done: make(chan struct{})}
	}
}
