// Package zone divides the coordinate space among nodes. As in CAN, each zone has one
// owner, who knows only its neighbours, and a message reaches any point by going to
// whichever neighbour is nearest to that.
//
// CAN's zones are boxes, and nodes must agree on who splits and merges them. Here a zone
// is a Voronoi cell: all that is nearer to its owner than to any other. So it follows from
// where the neighbours are, and repairing it takes no agreement. A node in the same place as
// an owner is that owner's tenant, and costs no upkeep.
package zone

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
)

const (
	// Heartbeat is how often an owner should call [Map.Mend].
	Heartbeat = 15 * time.Second
	// maxAsked bounds the nodes that one search or one call of Mend asks.
	maxAsked = 128
	// maxCandidates bounds the nodes that wait to be asked.
	maxCandidates = 256
)

// An Ask sends a request to another node.
type Ask func(context.Context, wire.Contact, *wire.Zone) (*wire.Zone, error)

// A View is what a node knows of the zones at one moment. It must not be changed.
type View struct {
	Self wire.Contact
	Owns bool
	// Neighbours has, for a tenant, only its owner.
	Neighbours []wire.Contact
}

// Next returns the neighbour to which a message for a point goes, unless it has arrived.
func (v View) Next(target wire.Point) (next wire.Contact, goes bool) {
	least := v.Self.At.To(target)
	for _, n := range v.Neighbours {
		if d := n.At.To(target); d < least || !v.Owns {
			next, least, goes = n, d, true
		}
	}
	return next, goes
}

// A Map is one node's part of the zones. Join, Leave and Mend must not run together;
// the rest may run at any time.
type Map struct {
	ask Ask

	mu   sync.Mutex
	view View
	// heard has each neighbour's last report. Its neighbours are who may border this zone
	// once it has gone.
	heard map[wire.PeerID]report
	// candidates has owners that others have named. None is a neighbour until it has answered.
	candidates []wire.Contact
}

type report struct {
	at         time.Time
	neighbours []wire.Contact
}

// New returns the map of a node that has yet to join.
func New(ask Ask) *Map { return &Map{ask: ask, heard: map[wire.PeerID]report{}} }

// View returns the present view.
func (z *Map) View() View {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.view
}

// Answer answers another node, whose ID the caller has checked.
func (z *Map) Answer(m *wire.Zone) *wire.Zone {
	z.mu.Lock()
	defer z.mu.Unlock()
	before := z.view // A newcomer needs the neighbours that it takes over.
	z.hear(m)
	return &wire.Zone{Self: before.Self, Owns: z.view.Owns, Neighbours: before.Neighbours}
}

// Join finds the owner nearest to this node, starting from any nodes. Unless that is in
// the same place, this node then takes a zone, if it may. Joining again follows a move,
// and unites zones that grew up apart.
func (z *Map) Join(ctx context.Context, self wire.Contact, mayOwn bool, via []wire.Contact) {
	z.mu.Lock()
	via = slices.Concat(via, z.view.Neighbours)
	z.view.Self = self
	if !z.view.Owns || !mayOwn {
		z.view.Owns = false
		z.view.Neighbours = nil
	}
	z.mu.Unlock()

	z.findNearestOwner(ctx, self, via)
	neighbours := z.View().Neighbours
	placeIsTaken := len(neighbours) > 0 && self.At.To(neighbours[0].At) < coord.Near
	if mayOwn && !placeIsTaken && ctx.Err() == nil {
		z.mu.Lock()
		z.view.Owns = true
		clear(z.heard) // They have yet to hear that.
		z.addCandidates(via)
		z.mu.Unlock()
	}
	z.Mend(ctx)
}

// findNearestOwner greets ever nearer nodes, until none is known that is nearer than an owner
// that has answered. The answers leave that owner first among the neighbours.
func (z *Map) findNearestOwner(ctx context.Context, self wire.Contact, via []wire.Contact) {
	distance := func(c wire.Contact) time.Duration { return self.At.To(c.At) }
	asked := map[wire.PeerID]bool{self.ID: true}
	unasked := slices.Clone(via)
	nearest := time.Duration(math.MaxInt64)
	for len(asked) < maxAsked && ctx.Err() == nil {
		unasked = slices.DeleteFunc(unasked, func(c wire.Contact) bool { return asked[c.ID] || distance(c) >= nearest })
		if len(unasked) == 0 {
			return
		}
		next := slices.MinFunc(unasked, func(a, b wire.Contact) int { return cmp.Compare(distance(a), distance(b)) })
		asked[next.ID] = true
		reply := z.greet(ctx, next)
		if reply == nil {
			continue
		}
		unasked = append(unasked, reply.Neighbours...)
		if reply.Owns {
			nearest = min(nearest, distance(reply.Self))
		}
	}
}

// Leave gives up the node's part. Its neighbours hear of that when they next greet it.
func (z *Map) Leave() {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.view = View{}
	z.candidates = nil
	clear(z.heard)
}

// Mend has an owner greet whoever borders its zone by what it has heard, until all of
// those have answered. A neighbour that does not leaves its zone to those around it.
func (z *Map) Mend(ctx context.Context) {
	asked := map[wire.PeerID]bool{}
	for len(asked) < maxAsked && ctx.Err() == nil {
		due := z.due(asked)
		if len(due) == 0 {
			break
		}
		var wg sync.WaitGroup
		for _, c := range due {
			asked[c.ID] = true
			wg.Go(func() { z.greet(ctx, c) })
		}
		wg.Wait()
	}
}

// Doubt has the next Mend greet a neighbour, however lately it was heard from.
func (z *Map) Doubt(id wire.PeerID) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if last, ok := z.heard[id]; ok {
		z.heard[id] = report{neighbours: last.neighbours}
	}
}

// due returns the owners to greet next.
func (z *Map) due(asked map[wire.PeerID]bool) []wire.Contact {
	z.mu.Lock()
	defer z.mu.Unlock()
	if !z.view.Owns {
		return nil
	}
	named := slices.Clone(z.candidates)
	for _, n := range z.view.Neighbours {
		named = append(named, z.heard[n.ID].neighbours...)
	}
	owners := slices.Clone(z.view.Neighbours)
	var samePoint []wire.Contact // No line divides these from this node, so Borders leaves them out.
	for _, c := range named {
		if c.ID == z.view.Self.ID || asked[c.ID] || slices.ContainsFunc(owners, wire.Is(c.ID)) {
			continue
		}
		owners = append(owners, c)
		if c.At == z.view.Self.At {
			samePoint = append(samePoint, c)
		}
	}
	due := append(Borders(z.view.Self.At, owners), samePoint...)
	due = slices.DeleteFunc(due, func(c wire.Contact) bool {
		return asked[c.ID] || time.Since(z.heard[c.ID].at) < Heartbeat/2
	})
	if len(due) == 0 {
		z.candidates = nil
	}
	return due
}

// greet returns a node's answer, or nil.
func (z *Map) greet(ctx context.Context, to wire.Contact) *wire.Zone {
	v := z.View()
	reply, err := z.ask(ctx, to, &wire.Zone{Self: v.Self, Owns: v.Owns, Neighbours: v.Neighbours})
	z.mu.Lock()
	defer z.mu.Unlock()
	if err != nil {
		z.forget(to.ID)
		return nil
	}
	reply.Self.ID = to.ID
	z.hear(reply)
	return reply
}

// hear takes a node's word on itself.
func (z *Map) hear(m *wire.Zone) {
	v := &z.view
	m.Neighbours = m.Neighbours[:min(len(m.Neighbours), maxNeighbours)]
	z.forget(m.Self.ID)
	distance := v.Self.At.To(m.Self.At)
	switch {
	case !v.Self.At.Known():
	case !m.Owns || !m.Self.At.Known():
		z.addCandidates(m.Neighbours)
	case v.Owns && distance >= coord.Near:
		z.heard[m.Self.ID] = report{at: time.Now(), neighbours: m.Neighbours}
		v.Neighbours = Borders(v.Self.At, append(v.Neighbours, m.Self))
		for id, last := range z.heard {
			if !slices.ContainsFunc(v.Neighbours, wire.Is(id)) {
				delete(z.heard, id)
				z.addCandidates(last.neighbours)
			}
		}
	case v.Owns && v.Self.ID < m.Self.ID: // Of two owners in one place, the other gives way.
		z.addCandidates(m.Neighbours)
	case v.Owns, len(v.Neighbours) == 0, distance < v.Self.At.To(v.Neighbours[0].At):
		// This node becomes the sender's tenant.
		v.Owns = false
		v.Neighbours = []wire.Contact{m.Self}
		z.candidates = slices.Clone(m.Neighbours)
		clear(z.heard)
	}
}

func (z *Map) forget(id wire.PeerID) {
	z.addCandidates(z.heard[id].neighbours)
	delete(z.heard, id)
	z.view.Neighbours = slices.DeleteFunc(slices.Clone(z.view.Neighbours), wire.Is(id))
}

func (z *Map) addCandidates(owners []wire.Contact) {
	for _, c := range owners {
		z.candidates = slices.DeleteFunc(z.candidates, wire.Is(c.ID))
		z.candidates = append(z.candidates, c)
	}
	z.candidates = z.candidates[max(len(z.candidates)-maxCandidates, 0):]
}
