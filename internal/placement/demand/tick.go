package demand

import (
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

// Work is what a node has to do in one interval.
type Work struct {
	Send []Update
	// Take has the replicas to get from peers. The node calls [Tracker.Taken] for each.
	Take []Replica
	// Drop has the objects that are no longer in demand, to delete if they are replicas.
	Drop []digest.Key
	// Rest is how long there will be no more work, or zero for ever, unless the tracker
	// is told something or the zones change.
	Rest time.Duration
}

// An Update is what a neighbour is to be told. An [Outbox] cuts it into messages.
type Update struct {
	To wire.Contact
	*wire.Demand
}

// A Replica is an object, and the route by which it is trusted.
type Replica struct {
	Key   digest.Key
	Route *site.Route
}

// Tick ends an interval.
func (t *Tracker) Tick(now time.Time) Work {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := batch{View: t.node.Zones()}
	t.tellNewNeighbours(now, &b)
	for key, o := range t.objects {
		o.heard = slices.DeleteFunc(o.heard, func(h advert) bool { return !borders(b.View, h.from) })
		t.forward(now, &b, key, o)
		t.decide(now, &b, key, o)
		b.tell(key, o)

		idle := o.total == 0 && !o.hot && !o.taking
		// A tenant hears of a copy only when it asks, so what it has heard grows old.
		knowsOfCopy := len(o.heard) > 0 && b.Owns
		if idle && !knowsOfCopy {
			delete(t.objects, key)
		} else if o.hot { // Its window slides, and its copy may expire.
			b.Rest = 4 * Interval
		}
	}
	if b.Rest == 0 && len(t.objects) > 0 {
		b.Rest = Window
	}
	return b.Work
}

// tellNewNeighbours starts a whole update for each neighbour that has not had one lately.
func (t *Tracker) tellNewNeighbours(now time.Time, b *batch) {
	if now.Sub(t.toldAt) > retell && len(t.objects) > 0 {
		t.told = t.told[:0]
		t.toldAt = now
	}
	for _, n := range b.Neighbours {
		if b.Owns && !slices.Contains(t.told, n.ID) {
			b.updateFor(n).Whole = true
		}
	}
	t.told = t.told[:0]
	for _, n := range b.Neighbours {
		t.told = append(t.told, n.ID)
	}
}

// forward passes an object's demand on, and tells the zones beside its path.
func (t *Tracker) forward(now time.Time, b *batch, key digest.Key, o *object) {
	pending := o.pending
	o.pending = o.pending[:0]
	if len(pending) == 0 {
		return
	}
	n, here := 0, t.node.Offers(key)
	for _, p := range pending {
		// A reader of this node's own may have left it a copy, and had to go far all the same.
		if !here || p.from == "" {
			n += p.n
		}
	}
	toward := o.toward
	if heard := o.nearestHeard(b.Self.At).At; b.Self.At.To(heard) < b.Self.At.To(toward) {
		toward = heard
	}
	next, goes := b.Next(toward)
	if n == 0 || !goes {
		return
	}
	if b.Owns && next.At.To(toward) < coord.Near {
		o.add(now, n) // The last hop counts double, which draws replicas out toward the demand.
	}
	for _, to := range b.Neighbours {
		c := wire.Count{Key: key, Route: o.route, N: n}
		i := slices.IndexFunc(pending, func(p pendingCount) bool { return p.from == to.ID })
		if to.ID == next.ID {
			c.Toward = toward
		} else if i >= 0 && !here {
			c.N -= pending[i].n // It has counted those.
		}
		if c.N > 0 {
			m := b.updateFor(to)
			m.Counts = append(m.Counts, c)
		}
	}
}

// decide is the placement rule: it applies the route's thresholds, to take or drop a replica.
func (t *Tracker) decide(now time.Time, b *batch, key digest.Key, o *object) {
	route := t.node.Site().Replicated(o.route)
	total := o.add(now, 0)
	aboveUpper := route != nil && total > route.Upper
	belowLower := route == nil || total < route.Lower
	switch {
	case aboveUpper:
		o.hot = true
	case belowLower && o.hot && !o.taking:
		o.hot = false
		b.Drop = append(b.Drop, key)
	}
	o.served = o.hot && t.node.Offers(key)
	if o.served {
		o.tries = 0
	}

	wanted := aboveUpper && !o.served && !o.taking
	backoff := retry << min(max(o.tries-2, 0), 5)
	if wanted && t.taking < maxTaking && now.Sub(o.takenAt) >= backoff {
		o.taking = true
		t.taking++
		b.Take = append(b.Take, Replica{Key: key, Route: route})
	}
}

// A batch is work that is being gathered.
type batch struct {
	zone.View
	Work
}

// updateFor returns a neighbour's update, which it starts if there is none yet.
func (b *batch) updateFor(to wire.Contact) *wire.Demand {
	for _, l := range b.Send {
		if l.To.ID == to.ID {
			return l.Demand
		}
	}
	m := &wire.Demand{At: b.Self.At}
	b.Send = append(b.Send, Update{To: to, Demand: m})
	return m
}

// tell tells the neighbours of an object's nearest copy, if that is news to them.
func (b *batch) tell(key digest.Key, o *object) {
	nearest := b.Self
	if !o.served {
		nearest = o.nearestHeard(b.Self.At)
	}
	changed := nearest.ID != o.nearest.ID || nearest.At != o.nearest.At
	o.nearest = nearest
	tellAll := changed && b.Owns
	if tellAll {
		for _, to := range b.Neighbours {
			b.updateFor(to)
		}
	}
	for _, l := range b.Send {
		partOfWhole := l.Whole && nearest.ID != ""
		if tellAll || partOfWhole {
			l.Copies = append(l.Copies, wire.Copy{Key: key, Holder: nearest})
		}
	}
}
