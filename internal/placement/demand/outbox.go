package demand

import (
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// perMessage bounds the counts in one message, and the copies, so that it fits a frame.
const perMessage = wire.MaxItems / 4

// An Outbox has what each neighbour is still to be sent, in order, so that a slow one holds
// up no other. It is safe for concurrent use, and its zero value is empty.
type Outbox struct {
	mu sync.Mutex
	// unsent has an entry for as long as somebody is sending to the neighbour.
	unsent map[wire.PeerID]*wire.Demand
}

// Add queues an update. If nobody is sending to its neighbour, send is true, and the caller must
// then send what Next gives until that is nil, or call Abandon. Otherwise lost reports whether the
// update had to be left out, as the neighbour is too far behind.
func (o *Outbox) Add(u Update) (send, lost bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.unsent[u.To.ID]
	if m == nil {
		if o.unsent == nil {
			o.unsent = map[wire.PeerID]*wire.Demand{}
		}
		o.unsent[u.To.ID] = u.Demand
		return true, false
	}
	if len(m.Counts) < maxObjects { // Counts are estimates anyway.
		m.Counts = append(m.Counts, u.Counts...)
	}
	m.At = u.At
	switch {
	case u.Whole:
		m.Copies = u.Copies
		m.Whole = true
	case len(m.Copies) > maxObjects:
		return false, true
	default:
		m.Copies = append(m.Copies, u.Copies...)
	}
	return false, false
}

// Next returns a neighbour's next message, or nil if it has had them all.
func (o *Outbox) Next(to wire.PeerID) *wire.Demand {
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.unsent[to]
	if len(m.Counts)+len(m.Copies) == 0 && !m.Whole {
		delete(o.unsent, to)
		return nil
	}
	next := &wire.Demand{At: m.At, Whole: m.Whole}
	next.Counts, m.Counts = split(m.Counts)
	next.Copies, m.Copies = split(m.Copies)
	m.Whole = false
	return next
}

// split returns as much of a list as fits one message, and the rest.
func split[T any](list []T) (head, rest []T) {
	n := min(len(list), perMessage)
	return list[:n:n], list[n:]
}

// Abandon drops what a neighbour was still to be sent.
func (o *Outbox) Abandon(to wire.PeerID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.unsent, to)
}
