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

// Add takes a letter. If nobody is sending to its neighbour, it reports that the caller is to,
// until Next has no more or it calls Abandon. Otherwise it reports whether the letter had
// to be left out, as the neighbour is too far behind.
func (o *Outbox) Add(l Letter) (send, lost bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.unsent[l.To.ID]
	if m == nil {
		if o.unsent == nil {
			o.unsent = map[wire.PeerID]*wire.Demand{}
		}
		o.unsent[l.To.ID] = l.Demand
		return true, false
	}
	if len(m.Counts) < maxObjects { // Counts are estimates anyway.
		m.Counts = append(m.Counts, l.Counts...)
	}
	switch m.At = l.At; {
	case l.Whole:
		m.Copies, m.Whole = l.Copies, true
	case len(m.Copies) > maxObjects:
		return false, true
	default:
		m.Copies = append(m.Copies, l.Copies...)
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
	next := &wire.Demand{At: m.At, Counts: shift(&m.Counts), Copies: shift(&m.Copies), Whole: m.Whole}
	m.Whole = false
	return next
}

func shift[T any](list *[]T) (head []T) {
	n := min(len(*list), perMessage)
	head, *list = (*list)[:n:n], (*list)[n:]
	return head
}

// Abandon drops what a neighbour was still to be sent.
func (o *Outbox) Abandon(to wire.PeerID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.unsent, to)
}
