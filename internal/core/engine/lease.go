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

// crowd is how many waiters make it worth starting a witness before the origin's
// header has shown that one is needed. That halves their wait.
const crowd = 8

// queue asks for the key's lease, and while another peer has it, waits for that
// peer's listing. It returns no listing if r is to go to the origin.
func (e *Engine) queue(ctx context.Context, r *request, want *wire.Want, arbiters []wire.Contact) wire.Listing {
	for _, arbiter := range arbiters {
		switch reply := e.petition(ctx, r, want, arbiter); {
		case reply == nil: // Every waiter moves on to the same next arbiter.
		case reply.Ruling == wire.Granted:
			r.lease = e.renew(arbiter, *want, e.term(reply), r.witness.ask)
			return wire.Listing{}
		case reply.Ruling == wire.Passed:
			r.miss = policy.LeasePassed
			return wire.Listing{}
		case reply.Ruling == wire.Listed && e.accepts(r, reply.Listing):
			return reply.Listing
		}
	}
	return wire.Listing{}
}

// petition returns an arbiter's first ruling other than Taken, or nil if the
// arbiter fails or time runs out.
func (e *Engine) petition(ctx context.Context, r *request, want *wire.Want, arbiter wire.Contact) *wire.ReplyLease {
	m := &wire.Lease{Want: *want, Action: wire.Take}
	recheck := time.Now().Add(r.site.LeaseWait / 2)
	for allowed := r.site.Wait / 2; time.Now().Before(r.limit); {
		asked := time.Now()
		askCtx, cancel := context.WithDeadline(ctx, earlier(r.limit, asked.Add(allowed)))
		reply, err := e.cfg.Directory.Lease(askCtx, arbiter, m)
		cancel()
		if err != nil {
			break
		}
		if reply.Ruling != wire.Taken {
			return reply
		}
		if m.Action == wire.Await && !task.Sleep(ctx, minPoll-time.Since(asked)) {
			break
		}
		r.awaitFetch()
		if time.Now().After(recheck) { // The arbiter may be keeping a listing back.
			if l, _ := e.find(ctx, r, want); l.FMD != nil {
				return &wire.ReplyLease{Ruling: wire.Listed, Listing: l}
			}
			recheck = time.Now().Add(r.site.LeaseWait / 8)
		}
		m, allowed = &wire.Lease{Want: *want, Action: wire.Await}, e.term(reply)+r.site.Wait/2
	}
	if m.Action == wire.Await && !time.Now().Before(r.limit) {
		r.miss = policy.LeaseTimeout
	}
	return nil
}

// term returns an arbiter's lease term, within reason. It may run on another
// site file than this peer.
func (e *Engine) term(reply *wire.ReplyLease) time.Duration {
	ms := min(max(reply.TermMs, 3*minPoll.Milliseconds()), 2*e.Site().LeaseTerm().Milliseconds())
	return time.Duration(ms) * time.Millisecond
}

// A lease is this peer's turn to fetch a key for everybody.
type lease struct {
	want   wire.Want
	ended  atomic.Bool
	ending chan *wire.Lease
}

// renew keeps a granted lease alive until it is ended. Renewals and the end go
// out from one goroutine, so that no renewal can overtake the end. It calls
// crowded if many are waiting, which the first renewal comes early to find out.
func (e *Engine) renew(arbiter wire.Contact, want wire.Want, term time.Duration, crowded func()) *lease {
	l := &lease{want: want, ending: make(chan *wire.Lease, 1)}
	e.tasks.Go(func(ctx context.Context) {
		send := func(m *wire.Lease) {
			ctx, cancel := context.WithTimeout(ctx, term)
			defer cancel()
			// If it is lost, the lease lapses.
			if reply, err := e.cfg.Directory.Lease(ctx, arbiter, m); err == nil && reply.Waiting >= crowd {
				crowded()
			}
		}
		for pause := minPoll; ; pause = min(2*pause, term/3) {
			select {
			case <-time.After(pause):
				send(&wire.Lease{Want: want, Action: wire.Take})
			case m := <-l.ending:
				send(m)
				return
			case <-ctx.Done():
				return
			}
		}
	})
	return l
}

// end gives the lease up, with the listing that its waiters were waiting for, if
// any. It does not block, and does nothing on a lease that is nil or has ended.
func (l *lease) end(action wire.LeaseAction, listing wire.Listing) {
	if l != nil && !l.ended.Swap(true) {
		l.ending <- &wire.Lease{Want: l.want, Action: action, Listing: listing}
	}
}
