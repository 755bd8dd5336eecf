package wire

import (
	"math"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Space is the side of the square that nodes have their coordinates in: 33 s.
const Space = 1 << 25

// A Point is a node's place on the network, in microseconds of round trip. The zero
// Point is nowhere.
type Point struct{ X, Y int }

func (p *Point) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&p.X),
		2: codec.Int(&p.Y),
	}
}

// Known reports whether p is within the space.
func (p Point) Known() bool { return 0 < p.X && p.X < Space && 0 < p.Y && p.Y < Space }

// To estimates the round trip between two points. If either is unknown, it is longer
// than any other.
func (p Point) To(q Point) time.Duration {
	if !p.Known() || !q.Known() {
		return time.Hour
	}
	dx, dy := float64(p.X-q.X), float64(p.Y-q.Y)
	return time.Duration(math.Sqrt(dx*dx+dy*dy) * float64(time.Microsecond))
}

// Ping is a request and its own reply, by which a node times a round trip. The request
// is empty.
type Ping struct {
	At Point
	// OriginUs is the sender's own time to the origin in microseconds, if it knows one.
	OriginUs int
	Group    []Contact
}

func (*Ping) messageType() messageType { return typePing }

func (m *Ping) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.At),
		2: codec.Int(&m.OriginUs),
		3: codec.Structs(&m.Group),
	}
}

// Zone is a request and its own reply, in which each side describes itself.
type Zone struct {
	Self Contact
	// Owns is set if the sender has a zone, which Neighbours border. Otherwise they
	// have only the owner of the zone that it lies in.
	Owns       bool
	Neighbours []Contact
}

func (*Zone) messageType() messageType { return typeZone }

func (m *Zone) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.Self),
		2: codec.Bool(&m.Owns),
		3: codec.Structs(&m.Neighbours),
	}
}

// Demand is all that a node has for one neighbour in one interval. The reply is a
// Demand too, which gives a node that owns no zone the Copies of what it has counted.
type Demand struct {
	At     Point
	Counts []Count
	Copies []Copy
	// Whole is set if Copies replace all that the sender has told of.
	Whole bool
}

func (*Demand) messageType() messageType { return typeDemand }

func (m *Demand) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.At),
		2: codec.Structs(&m.Counts),
		3: codec.Structs(&m.Copies),
		4: codec.Bool(&m.Whole),
	}
}

// A Count is some requests for one object.
type Count struct {
	Key   digest.Key
	Route int
	N     int
	// Toward is where the copy lies that they are bound for. It is nowhere if the
	// receiver is only beside their path.
	Toward Point
}

func (c *Count) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&c.Key),
		2: codec.Int(&c.Route),
		3: codec.Int(&c.N),
		4: codec.Nested(&c.Toward),
	}
}

// A Copy names the nearest holder of an object in demand. With no ID there is none.
type Copy struct {
	Key    digest.Key
	Holder Contact
}

func (c *Copy) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&c.Key),
		2: codec.Nested(&c.Holder),
	}
}

// Follow says how much of a node's [Holdings] the sender has. As a request, it asks to be
// sent the rest from now on, at these addresses.
type Follow struct {
	Epoch, Version int64
	Addrs          []string
}

func (*Follow) messageType() messageType { return typeFollow }

func (m *Follow) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Epoch),
		2: codec.Int(&m.Version),
		3: codec.Strings(&m.Addrs),
	}
}

// Holdings has the changes in what the sender offers, from one version to a later one.
// Version 0 of any epoch is empty. The reply is a [Follow].
type Holdings struct {
	Epoch, From, To int64
	Held            []Listing // with no holders
	Gone            []digest.Key
	// Followers is how many nodes have the sender in their group.
	Followers int
}

func (*Holdings) messageType() messageType { return typeHoldings }

func (m *Holdings) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Epoch),
		2: codec.Int(&m.From),
		3: codec.Int(&m.To),
		4: codec.Structs(&m.Held),
		5: codec.Digests(&m.Gone),
		6: codec.Int(&m.Followers),
	}
}
