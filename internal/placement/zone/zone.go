// Package zone divides the coordinate space among nodes. As in CAN, each zone has one
// owner, who knows only its neighbours, and a message reaches any point by going to
// whichever neighbour is nearest to that.
//
// CAN's zones are boxes, and nodes must agree on who splits and merges them. Here a zone
// is all that is nearer to its owner than to any other, so it follows from where the
// neighbours are, and mending it takes no agreement. A node in the same place as an owner
// is that owner's tenant, and costs no upkeep.
package zone

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
)

const (
	// Heartbeat is how often an owner should call [Map.Mend].
	Heartbeat = 15 * time.Second
	// maxAsked bounds the nodes that one search or one mending asks, and maxRumours those
	// that wait for it.
	maxAsked, maxRumours = 128, 256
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
	// heard has each neighbour's last word. Its neighbours are who may border this zone
	// once it has gone.
	heard map[wire.PeerID]word
	// rumours has owners that others have named. None is a neighbour until it has answered.
	rumours []wire.Contact
}

type word struct {
	at         time.Time
	neighbours []wire.Contact
}

// New returns the map of a node that has yet to join.
func New(ask Ask) *Map { return &Map{ask: ask, heard: map[wire.PeerID]word{}} }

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
	if z.view.Self = self; !z.view.Owns || !mayOwn {
		z.view.Owns, z.view.Neighbours = false, nil
	}
	z.mu.Unlock()

	nearest := func() time.Duration {
		if neighbours := z.View().Neighbours; len(neighbours) > 0 {
			return self.At.To(neighbours[0].At)
		}
		return time.Duration(1<<63 - 1)
	}
	asked, unasked := map[wire.PeerID]bool{self.ID: true}, slices.Clone(via)
	for found := time.Duration(1<<63 - 1); len(asked) < maxAsked && ctx.Err() == nil; {
		if unasked = slices.DeleteFunc(unasked, func(c wire.Contact) bool { return asked[c.ID] || self.At.To(c.At) >= found }); len(unasked) == 0 {
			break
		}
		next := slices.MinFunc(unasked, func(a, b wire.Contact) int { return cmp.Compare(self.At.To(a.At), self.At.To(b.At)) })
		asked[next.ID] = true
		if reply := z.greet(ctx, next); reply != nil {
			if unasked = append(unasked, reply.Neighbours...); reply.Owns {
				found = min(found, self.At.To(reply.Self.At))
			}
		}
	}

	if mayOwn && nearest() >= coord.Near && ctx.Err() == nil {
		z.mu.Lock()
		z.view.Owns = true
		clear(z.heard) // They have yet to hear that.
		z.rumour(via)
		z.mu.Unlock()
	}
	z.Mend(ctx)
}

// Leave gives up the node's part. Its neighbours hear of that when they next greet it.
func (z *Map) Leave() {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.view, z.rumours = View{}, nil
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
	if w, ok := z.heard[id]; ok {
		z.heard[id] = word{neighbours: w.neighbours}
	}
}

// due returns the owners to greet next.
func (z *Map) due(asked map[wire.PeerID]bool) []wire.Contact {
	z.mu.Lock()
	defer z.mu.Unlock()
	if !z.view.Owns {
		return nil
	}
	named := slices.Clone(z.rumours)
	for _, n := range z.view.Neighbours {
		named = append(named, z.heard[n.ID].neighbours...)
	}
	owners, twins := slices.Clone(z.view.Neighbours), []wire.Contact(nil)
	for _, c := range named {
		if c.ID != z.view.Self.ID && !asked[c.ID] && !slices.ContainsFunc(owners, wire.Is(c.ID)) {
			if owners = append(owners, c); c.At == z.view.Self.At {
				twins = append(twins, c) // No line divides these two.
			}
		}
	}
	due := slices.DeleteFunc(append(Borders(z.view.Self.At, owners), twins...), func(c wire.Contact) bool {
		return asked[c.ID] || time.Since(z.heard[c.ID].at) < Heartbeat/2
	})
	if len(due) == 0 {
		z.rumours = nil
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
		z.rumour(m.Neighbours)
	case v.Owns && distance >= coord.Near:
		z.heard[m.Self.ID] = word{time.Now(), m.Neighbours}
		v.Neighbours = Borders(v.Self.At, append(v.Neighbours, m.Self))
		for id, w := range z.heard {
			if !slices.ContainsFunc(v.Neighbours, wire.Is(id)) {
				delete(z.heard, id)
				z.rumour(w.neighbours)
			}
		}
	case v.Owns && v.Self.ID < m.Self.ID: // Of two owners in one place, the other gives way.
		z.rumour(m.Neighbours)
	case v.Owns, len(v.Neighbours) == 0, distance < v.Self.At.To(v.Neighbours[0].At):
		v.Owns, v.Neighbours, z.rumours = false, []wire.Contact{m.Self}, slices.Clone(m.Neighbours)
		clear(z.heard)
	}
}

func (z *Map) forget(id wire.PeerID) {
	z.rumour(z.heard[id].neighbours)
	delete(z.heard, id)
	z.view.Neighbours = slices.DeleteFunc(slices.Clone(z.view.Neighbours), wire.Is(id))
}

func (z *Map) rumour(owners []wire.Contact) {
	for _, c := range owners {
		z.rumours = append(slices.DeleteFunc(z.rumours, wire.Is(c.ID)), c)
	}
	z.rumours = z.rumours[max(len(z.rumours)-maxRumours, 0):]
}
