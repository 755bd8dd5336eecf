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

func (p *Point) Fields() []codec.Field { return []codec.Field{codec.Int(&p.X), codec.Int(&p.Y)} }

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

func (*Ping) kind() kind { return kindPing }
func (m *Ping) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.At), codec.Int(&m.OriginUs), codec.Structs(&m.Group)}
}

// Zone is a request and its own reply, in which each side describes itself.
type Zone struct {
	Self Contact
	// Owns is set if the sender has a zone, which Neighbours border. Otherwise they
	// have only the owner of the zone that it lies in.
	Owns       bool
	Neighbours []Contact
}

func (*Zone) kind() kind { return kindZone }
func (m *Zone) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.Self), codec.Bool(&m.Owns), codec.Structs(&m.Neighbours)}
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

func (*Demand) kind() kind { return kindDemand }
func (m *Demand) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.At), codec.Structs(&m.Counts), codec.Structs(&m.Copies), codec.Bool(&m.Whole)}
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
	return []codec.Field{codec.Digest(&c.Key), codec.Int(&c.Route), codec.Int(&c.N), codec.Nested(&c.Toward)}
}

// A Copy names the nearest holder of an object in demand. With no ID there is none.
type Copy struct {
	Key    digest.Key
	Holder Contact
}

func (c *Copy) Fields() []codec.Field {
	return []codec.Field{codec.Digest(&c.Key), codec.Nested(&c.Holder)}
}

// Follow says how much of a node's [Holdings] the sender has. As a request, it asks to be
// sent the rest from now on, at these addresses.
type Follow struct {
	Epoch, Version int64
	Addrs          []string
}

func (*Follow) kind() kind { return kindFollow }
func (m *Follow) Fields() []codec.Field {
	return []codec.Field{codec.Int(&m.Epoch), codec.Int(&m.Version), codec.Strings(&m.Addrs)}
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

func (*Holdings) kind() kind { return kindHoldings }
func (m *Holdings) Fields() []codec.Field {
	return []codec.Field{
		codec.Int(&m.Epoch), codec.Int(&m.From), codec.Int(&m.To), codec.Structs(&m.Held), codec.Digests(&m.Gone), codec.Int(&m.Followers),
	}
}
