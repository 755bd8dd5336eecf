package node

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/qpeerset"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// replicas is how many nodes keep each FMD and each chunk that is handed over.
	replicas = 3
	// searchBreadth is how many of the nearest nodes a search asks before it gives
	// up. It exceeds replicas, as nearer nodes may have joined since the hand-over.
	searchBreadth = 8
	// walkWidth is how many nodes are asked at once on the way there.
	walkWidth = 3
	// maxVisits ends a walk among nodes that invent ever nearer ones.
	maxVisits = 64
)

// A walk is a Kademlia lookup over kad-dht's routing tables, with a question of
// its own at each node. kad-dht's lookups cannot carry one or stop at the first
// answer, and they wait for every dead node that they meet.
type walk[Answer any] struct {
	target []byte
	// The walk ends when the breadth nearest nodes have answered; enough may change
	// that. On the way it asks width nodes at once, not counting those silent for patience.
	breadth  *int
	width    int
	patience time.Duration

	// visit asks one node. It is called concurrently.
	visit func(context.Context, wire.Contact) (answer Answer, nearer []wire.Contact, err error)
	// enough, if not nil, ends the walk early. It is called from run.
	enough func(Answer) bool
}

type visited[Answer any] struct {
	id     peer.ID
	answer Answer
	nearer []wire.Contact
	err    error
}

// run returns the nearest nodes that answered, this one included, or none if
// enough ended the walk.
func (w walk[Answer]) run(ctx context.Context, n *Node) ([]wire.Contact, error) {
	select {
	case <-n.joined:
	case <-ctx.Done():
		return nil, engine.ErrAlone
	}
	f := newFrontier(n, w.target)
	results := make(chan visited[Answer], maxVisits)
	for visits := 0; ; {
		next, wake, done := f.plan(*w.breadth, w.width, w.patience)
		if done || visits+len(next) > maxVisits {
			return f.nearest()
		}
		for _, id := range next {
			visits++
			to := f.contacts[id]
			// A visit outlives the walk, so that a dead node is found out once,
			// and not waited for by every walk that passes it.
			n.tasks.Go(func(ctx context.Context) {
				ctx, cancel := n.withTimeout(ctx)
				defer cancel()
				answer, nearer, err := w.visit(ctx, to)
				results <- visited[Answer]{id, answer, nearer, err}
			})
		}

		select {
		case v := <-results:
			f.visited(v.id, v.nearer, v.err == nil)
			if v.err == nil && w.enough != nil && w.enough(v.answer) {
				return nil, nil
			}
		case <-wake:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// A frontier is what one walk knows of the nodes around its target.
type frontier struct {
	n        *Node
	set      *qpeerset.QueryPeerset
	contacts map[peer.ID]wire.Contact
	asked    map[peer.ID]time.Time
	answers  int
}

func newFrontier(n *Node, target []byte) *frontier {
	f := &frontier{
		n: n, set: qpeerset.NewQueryPeerset(string(target)),
		contacts: map[peer.ID]wire.Contact{}, asked: map[peer.ID]time.Time{},
	}
	if n.routes() {
		f.contacts[n.self] = n.own().as
		f.set.TryAdd(n.self, "")
		f.set.SetState(n.self, qpeerset.PeerQueried)
	}
	f.hear(n.nearer(target, ""))
	return f
}

func (f *frontier) hear(contacts []wire.Contact) {
	for _, c := range contacts[:min(len(contacts), 2*wire.MaxContacts)] {
		id, err := peer.IDFromBytes([]byte(c.ID))
		if err == nil && !c.Browser && id != f.n.self && !f.n.shunned.Has(c.ID) && f.set.TryAdd(id, "") {
			f.contacts[id] = c
		}
	}
}

func (f *frontier) visited(id peer.ID, nearer []wire.Contact, answered bool) {
	if !answered {
		f.set.SetState(id, qpeerset.PeerUnreachable)
		return
	}
	f.answers++
	f.set.SetState(id, qpeerset.PeerQueried)
	f.hear(nearer)
}

// plan returns the nodes to ask now, and a channel that fires when one that was
// asked has been silent for too long.
func (f *frontier) plan(breadth, width int, patience time.Duration) (next []peer.ID, wake <-chan time.Time, done bool) {
	now := time.Now()
	silent := func(id peer.ID) bool {
		return f.set.GetState(id) == qpeerset.PeerWaiting && now.Sub(f.asked[id]) >= patience
	}
	all := f.set.GetClosestInStates(qpeerset.PeerHeard, qpeerset.PeerWaiting, qpeerset.PeerQueried)
	live := slices.DeleteFunc(slices.Clone(all), silent)
	someSilent := len(live) < len(all)
	live = live[:min(len(live), breadth)]

	// Once the nearest node has answered the walk has arrived, and asks the rest
	// together.
	if i := slices.IndexFunc(live, func(id peer.ID) bool { return id != f.n.self }); i >= 0 && f.set.GetState(live[i]) == qpeerset.PeerQueried {
		width = breadth
	}
	var oldest time.Time
	for _, id := range live {
		if f.set.GetState(id) == qpeerset.PeerQueried || width == 0 {
			continue
		}
		if width--; f.set.GetState(id) == qpeerset.PeerHeard {
			f.set.SetState(id, qpeerset.PeerWaiting)
			f.asked[id], next = now, append(next, id)
		}
		if oldest.IsZero() || f.asked[id].Before(oldest) {
			oldest = f.asked[id]
		}
	}
	if !oldest.IsZero() {
		return next, time.After(patience - now.Sub(oldest)), false
	}
	// The nearest node of all gets twice the time. It may only be busy with a crowd,
	// and peers who disagree on which is nearest each get a lease.
	if someSilent && silent(all[0]) && now.Sub(f.asked[all[0]]) < 2*patience {
		return nil, time.After(2*patience - now.Sub(f.asked[all[0]])), false
	}
	// If every node is slow, it is this one's own link that is.
	return nil, nil, f.answers > 0 || !someSilent
}

func (f *frontier) nearest() (nearest []wire.Contact, err error) {
	for _, id := range f.set.GetClosestNInStates(replicas, qpeerset.PeerQueried) {
		nearest = append(nearest, f.contacts[id])
	}
	if f.answers == 0 {
		err = engine.ErrAlone
	}
	return nearest, err
}
