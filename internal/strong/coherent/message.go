package coherent

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Protocol names the streams between a site's own nodes.
const Protocol = "/crowdcache/strong/1.0.0"

// A hello is the first message of every stream.
type hello struct {
	Credential []byte
	Purpose    purpose
	Face       string   // for purposeCall
	Addrs      []string // for purposeJoin
}

type purpose int

const (
	purposeJoin purpose = iota + 1 // reports one way, and notices the other
	purposeRead                    // a question and its answer
	purposeCall                    // the face's own messages
	purposePing                    // stamps, each sent back
)

func (m *hello) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Credential),
		2: codec.Int(&m.Purpose),
		3: codec.Bytes(&m.Face),
		4: codec.Strings(&m.Addrs),
	}
}

// A notice brings an edge's version table from one Seq to the present.
type notice struct {
	After int64
	Now   stamp
	Slots []slotUpdate
	// Beat is the heartbeat that it answers, if any, and Lease whether that is granted a term.
	Beat  int
	Lease bool
	// Roster is empty unless it has changed.
	Roster []rosterEntry
}

func (m *notice) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.After),
		2: codec.Nested(&m.Now),
		3: codec.Structs(&m.Slots),
		4: codec.Int(&m.Beat),
		5: codec.Bool(&m.Lease),
		6: codec.Structs(&m.Roster),
	}
}

type slotUpdate struct {
	Index int
	slot
}

func (m *slotUpdate) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Index),
		2: codec.Int(&m.Changed),
		3: codec.Int(&m.Open),
	}
}

// A rosterEntry is one edge in the roster.
type rosterEntry struct {
	ID          peer.ID
	Addrs       []string
	Synchronous bool
}

func (m *rosterEntry) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.ID),
		2: codec.Strings(&m.Addrs),
		3: codec.Bool(&m.Synchronous),
	}
}

// A report confirms a notice, is a heartbeat, or gives the lease back.
type report struct {
	Seen    int64
	Leaving bool

	Beat          int
	RTT           time.Duration
	Reads, Misses int64 // since the last heartbeat
	Distances     []distance
	Void          bool // every entry
}

func (m *report) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Seen),
		2: codec.Bool(&m.Leaving),
		3: codec.Int(&m.Beat),
		4: codec.Int(&m.RTT),
		5: codec.Int(&m.Reads),
		6: codec.Int(&m.Misses),
		7: codec.Structs(&m.Distances),
		8: codec.Bool(&m.Void),
	}
}

type distance struct {
	ID  peer.ID
	RTT time.Duration
}

func (m *distance) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.ID),
		2: codec.Int(&m.RTT),
	}
}

// A question is a query, and the stamp of the value that the sender has, if any.
type question struct {
	Query
	Have stamp
}

func (m *question) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Face),
		2: codec.Digest(&m.Key),
		3: codec.Strings(&m.Tables),
		4: codec.Bytes(&m.Request),
		5: codec.Nested(&m.Have),
	}
}

// An answer is a value, or says that the sender's is still the Same.
type answer struct {
	Same     bool
	Value    []byte
	Since    stamp
	Lifetime time.Duration
	Fetched  bool // from the source
}

func (m *answer) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bool(&m.Same),
		2: codec.Bytes(&m.Value),
		3: codec.Nested(&m.Since),
		4: codec.Int(&m.Lifetime),
		5: codec.Bool(&m.Fetched),
	}
}
