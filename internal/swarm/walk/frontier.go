package walk

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/qpeerset"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
)

// A frontier is what one walk knows of the nodes around its target.
type frontier struct {
	self       peer.ID
	reputation *reputation.Table

	set      *qpeerset.QueryPeerset
	contacts map[peer.ID]wire.Contact
	asked    map[peer.ID]time.Time
	answers  int
}

func newFrontier(w *Walker, target []byte) *frontier {
	f := &frontier{
		self:       peer.ID(w.Self.ID()),
		reputation: w.Reputation,
		set:        qpeerset.NewQueryPeerset(string(target)),
		contacts:   map[peer.ID]wire.Contact{},
		asked:      map[peer.ID]time.Time{},
	}
	if w.Self.Routes() {
		f.contacts[f.self] = w.Self.Bare()
		f.set.TryAdd(f.self, "")
		f.set.SetState(f.self, qpeerset.PeerQueried)
	}
	f.add(w.Table.Nearer(target, ""))
	return f
}

func (f *frontier) add(contacts []wire.Contact) {
	for _, c := range contacts[:min(len(contacts), 2*wire.MaxContacts)] {
		id, err := peer.IDFromBytes([]byte(c.ID))
		if err != nil || c.Browser || id == f.self || f.reputation.Shunned(c.ID) {
			continue
		}
		if f.set.TryAdd(id, "") {
			f.contacts[id] = c
		}
	}
}

func (f *frontier) failed(id peer.ID) { f.set.SetState(id, qpeerset.PeerUnreachable) }

func (f *frontier) answered(id peer.ID, nearer []wire.Contact) {
	f.answers++
	f.set.SetState(id, qpeerset.PeerQueried)
	f.add(nearer)
}

// plan returns the nodes to ask now, and a channel that fires when one that was
// asked has been silent for too long.
func (f *frontier) plan(breadth, width int, patience time.Duration) (next []wire.Contact, wake <-chan time.Time, done bool) {
	now := time.Now()
	silent := func(id peer.ID) bool {
		return f.set.GetState(id) == qpeerset.PeerWaiting && now.Sub(f.asked[id]) >= patience
	}
	all := f.set.GetClosestInStates(qpeerset.PeerHeard, qpeerset.PeerWaiting, qpeerset.PeerQueried)
	live := slices.DeleteFunc(slices.Clone(all), silent)
	someSilent := len(live) < len(all)
	live = live[:min(len(live), breadth)]

	// Once the nearest node has answered the walk has arrived, and asks the rest together.
	if f.nearestHasAnswered(live) {
		width = breadth
	}
	pending := slices.DeleteFunc(live, f.hasAnswered)
	pending = pending[:min(len(pending), width)]
	if len(pending) > 0 {
		next, oldest := f.ask(pending, now)
		return next, time.After(patience - now.Sub(oldest)), false
	}

	// The nearest node of all gets twice the time. It may only be busy with a crowd,
	// and peers who disagree on which is nearest each get a lease.
	if someSilent && silent(all[0]) {
		if left := 2*patience - now.Sub(f.asked[all[0]]); left > 0 {
			return nil, time.After(left), false
		}
	}
	// If every node is slow, it is this one's own link that is.
	return nil, nil, f.answers > 0 || !someSilent
}

// ask marks the nodes that were not yet asked, and returns them, and the earliest time at which any was.
func (f *frontier) ask(ids []peer.ID, now time.Time) (next []wire.Contact, oldest time.Time) {
	oldest = now
	for _, id := range ids {
		if f.set.GetState(id) == qpeerset.PeerHeard {
			f.set.SetState(id, qpeerset.PeerWaiting)
			f.asked[id] = now
			next = append(next, f.contacts[id])
		}
		if f.asked[id].Before(oldest) {
			oldest = f.asked[id]
		}
	}
	return next, oldest
}

func (f *frontier) hasAnswered(id peer.ID) bool { return f.set.GetState(id) == qpeerset.PeerQueried }

func (f *frontier) nearestHasAnswered(ids []peer.ID) bool {
	for _, id := range ids {
		if id != f.self {
			return f.hasAnswered(id)
		}
	}
	return false
}

func (f *frontier) nearest() ([]wire.Contact, error) {
	var nearest []wire.Contact
	for _, id := range f.set.GetClosestNInStates(Replication, qpeerset.PeerQueried) {
		nearest = append(nearest, f.contacts[id])
	}
	if f.answers == 0 {
		return nearest, engine.ErrAlone
	}
	return nearest, nil
}
