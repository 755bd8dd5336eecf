// Package demand decides where replicas go, after ExaPeer. A request's demand travels from
// its reader's zone toward the nearest copy. The zones on its path and beside it count it,
// and one that counts enough takes a replica, which then draws that demand to itself.
//
// In ExaPeer the request itself travels, and so meets the replica. Here no response waits
// for the zones, so each tells its neighbours of the nearest copy that it knows, and a
// reader goes straight there.
//
// A [Tracker] does no I/O and reads no clock, so nodes and the emulator's virtual
// clock drive the same code.
package demand

import (
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

const (
	// maxObjects bounds the objects that are counted or known of.
	maxObjects = 8192
	// maxCount bounds what one message can add to one object's count.
	maxCount = 1 << 20
	// maxTaking bounds the replicas that are being taken at once.
	maxTaking = 4
	// retry is how long after taking a replica, or failing to, a node may try again. From the
	// third try on that doubles, up to a minute.
	retry = 8 * Interval
	// retell is how often neighbours are told everything, in case one has restarted.
	retell = time.Minute
)

// A Node is what a tracker needs to know of its own node.
type Node interface {
	Site() *site.Site
	Zones() zone.View
	// Offers reports whether it has all of an object, and may give it out.
	Offers(digest.Key) bool
}

// A Tracker is one node's count of demand. It is safe for concurrent use.
type Tracker struct {
	node Node

	mu      sync.Mutex
	objects map[digest.Key]*object
	taking  int
	// told has the neighbours that know this node's nearest copies.
	told   []wire.PeerID
	toldAt time.Time
}

type object struct {
	route int
	window
	// hot is set above the route's upper threshold, and cleared below its lower one.
	// served is set if the object is hot and here.
	hot, served bool
	taking      bool
	takenAt     time.Time
	tries       int // since it was last served

	// pending has the requests to pass on, and toward the nearest copy that they name.
	pending []pendingCount
	toward  wire.Point

	// heard has each neighbour's nearest copy, and nearest this node's as it last told them.
	heard   []advert
	nearest wire.Contact
}

// A pendingCount is some requests that are still to be passed on.
type pendingCount struct {
	from wire.PeerID // empty for this node's own readers
	n    int
}

// An advert is a neighbour's word on its nearest copy.
type advert struct {
	from   wire.PeerID
	holder wire.Contact
}

// New returns an empty tracker.
func New(node Node) *Tracker { return &Tracker{node: node, objects: map[digest.Key]*object{}} }

// object returns a key's entry, which is nil if there is no room for it.
func (t *Tracker) object(key digest.Key) *object {
	if t.objects[key] == nil && len(t.objects) < maxObjects {
		t.objects[key] = new(object)
	}
	return t.objects[key]
}

// Read counts a request by one of this node's readers, who was sent to a copy at a point.
// That may be unknown, and the demand then stays here.
func (t *Tracker) Read(now time.Time, key digest.Key, route int, toward wire.Point) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count(now, t.node.Zones().Self.At, "", wire.Count{Key: key, Route: route, N: 1, Toward: toward})
}

func (t *Tracker) count(now time.Time, at wire.Point, from wire.PeerID, c wire.Count) {
	if t.node.Site().Replicated(c.Route) == nil {
		return
	}
	o, n := t.object(c.Key), min(c.N, maxCount)
	if o == nil {
		return
	}
	o.route = c.Route
	// A holder counts those that it serves as they come.
	if !o.served || !c.Toward.Known() {
		o.add(now, n)
	}
	if !c.Toward.Known() {
		return
	}
	if len(o.pending) == 0 || at.To(c.Toward) < at.To(o.toward) {
		o.toward = c.Toward
	}
	if i := slices.IndexFunc(o.pending, func(p pendingCount) bool { return p.from == from }); i >= 0 {
		o.pending[i].n = min(o.pending[i].n+n, maxCount)
	} else {
		o.pending = append(o.pending, pendingCount{from: from, n: n})
	}
}

// Served counts a reader that this node has served, which keeps a replica in place.
func (t *Tracker) Served(now time.Time, key digest.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[key]; o != nil && o.served {
		o.add(now, 1)
	}
}

// Nearest returns the nearest other node that is known to serve an object in demand.
func (t *Tracker) Nearest(key digest.Key) (holder wire.Contact, known bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[key]; o != nil {
		holder = o.nearestHeard(t.node.Zones().Self.At)
	}
	return holder, holder.ID != ""
}

func (o *object) nearestHeard(at wire.Point) (holder wire.Contact) {
	for _, h := range o.heard {
		if at.To(h.holder.At) < at.To(holder.At) {
			holder = h.holder
		}
	}
	return holder
}

// Receive takes a message or a reply from another node, and returns the reply to a message.
func (t *Tracker) Receive(now time.Time, from wire.PeerID, m *wire.Demand) *wire.Demand {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.node.Zones()
	reply := &wire.Demand{At: v.Self.At}
	neighbour := borders(v, from)
	if !v.Owns && !neighbour {
		return reply
	}
	for _, c := range m.Counts {
		// Each step must bring demand nearer, or old coordinates could send it in circles.
		if neighbour && v.Self.At.To(c.Toward) >= m.At.To(c.Toward) {
			c.Toward = wire.Point{}
		}
		t.count(now, v.Self.At, from, c)
		if o := t.objects[c.Key]; o != nil && !neighbour {
			reply.Copies = append(reply.Copies, wire.Copy{Key: c.Key, Holder: o.nearest})
		}
	}
	if neighbour {
		t.hear(v, from, m)
	}
	return reply
}

func (t *Tracker) hear(v zone.View, from wire.PeerID, m *wire.Demand) {
	said := func(h advert) bool { return h.from == from }
	if m.Whole {
		for _, o := range t.objects {
			o.heard = slices.DeleteFunc(o.heard, said)
		}
	}
	for _, c := range m.Copies {
		if o := t.objects[c.Key]; o != nil {
			o.heard = slices.DeleteFunc(o.heard, said)
		}
		// Word of a copy only travels away from it, so none outlives its source by going round.
		outward := m.At.To(c.Holder.At) < v.Self.At.To(c.Holder.At) || !v.Owns
		if c.Holder.ID == "" || c.Holder.ID == v.Self.ID || !outward {
			continue
		}
		if o := t.object(c.Key); o != nil {
			o.heard = append(o.heard, advert{from: from, holder: c.Holder})
		}
	}
}

func borders(v zone.View, id wire.PeerID) bool { return slices.ContainsFunc(v.Neighbours, wire.Is(id)) }

// Lost says that a neighbour did not get its message.
func (t *Tracker) Lost(to wire.PeerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.told = slices.DeleteFunc(t.told, func(id wire.PeerID) bool { return id == to })
}

// Taken ends the taking of a replica, however it went.
func (t *Tracker) Taken(now time.Time, key digest.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	o := t.objects[key]
	o.taking = false
	o.takenAt = now
	o.tries++
	t.taking--
}
