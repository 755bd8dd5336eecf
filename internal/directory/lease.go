package directory

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// A lease makes one peer the one who asks the origin. The holder must renew it
// every term, so one that dies in silence is replaced like one that gives up.
type lease struct {
	holder wire.PeerID // empty once the holder has passed
	until  time.Time
	news   chan struct{} // closed when waiters should ask again
}

// Lease rules on a request for a key's lease. If wait is set and another peer
// has it, Lease first waits up to a term for that to change.
func (t *Table) Lease(ctx context.Context, from wire.PeerID, want *wire.Want, wait bool) *wire.ReplyLease {
	ctx, cancel := context.WithTimeout(ctx, t.term)
	defer cancel()
	for {
		reply, current := t.rule(from, want)
		if reply.Ruling != wire.Taken || !wait {
			return reply
		}
		select {
		case <-current.news:
		case <-time.After(time.Until(current.until)):
		case <-ctx.Done():
			return reply
		}
	}
}

func (t *Table) rule(from wire.PeerID, want *wire.Want) (*wire.ReplyLease, lease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := &wire.ReplyLease{TermMs: t.term.Milliseconds()}
	l, held := t.leases.Get(want.Key)
	held = held && time.Now().Before(l.until)
	listing, listed := t.get(from, want)
	switch {
	case held && l.holder == from:
		reply.Ruling = wire.Granted
		t.extend(want.Key, l)
	case listed:
		reply.Ruling, reply.Listing = wire.Listed, listing
	case held && l.holder == "":
		reply.Ruling = wire.Passed
	case held:
		reply.Ruling = wire.Taken
		return reply, *l
	default:
		reply.Ruling = wire.Granted
		t.extend(want.Key, &lease{holder: from, news: make(chan struct{})})
	}
	return reply, lease{}
}

func (t *Table) extend(key digest.Key, l *lease) {
	l.until = time.Now().Add(t.term)
	t.leases.Put(key, l, t.term)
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
	if l.holder = ""; pass {
		t.extend(key, l)
	} else {
		t.leases.Delete(key)
	}
}

func (t *Table) wake(key digest.Key) {
	if l, held := t.leases.Get(key); held {
		close(l.news)
		l.news = make(chan struct{})
	}
}
