package wire

import (
	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

type kind byte

// The type bytes. They are on the wire: append, and never renumber.
const (
	kindAck kind = iota + 1
	kindRefusal
	kindHandoverFMD
	kindRequestFMD
	kindReplyFMD
	kindHandoverChunk
	kindRequestChunk
	kindReplyChunk
	kindAnnounce
	kindLease
	kindReplyLease
	kindWitness
	kindWitnesses
	kindRelay
	kindHello
	kindWelcome
	kindSignal
	kindWebNodes
	kindPing
	kindZone
	kindDemand
	kindFollow
	kindHoldings
	kindPurges
	kindRequestPurges
	kindRequestPage
	kindPage
)

func (k kind) new() Message {
	switch k {
	case kindAck:
		return new(Ack)
	case kindRefusal:
		return new(Refusal)
	case kindHandoverFMD:
		return new(HandoverFMD)
	case kindRequestFMD:
		return new(RequestFMD)
	case kindReplyFMD:
		return new(ReplyFMD)
	case kindHandoverChunk:
		return new(HandoverChunk)
	case kindRequestChunk:
		return new(RequestChunk)
	case kindReplyChunk:
		return new(ReplyChunk)
	case kindAnnounce:
		return new(Announce)
	case kindLease:
		return new(Lease)
	case kindReplyLease:
		return new(ReplyLease)
	case kindWitness:
		return new(Witness)
	case kindWitnesses:
		return new(Witnesses)
	case kindRelay:
		return new(Relay)
	case kindHello:
		return new(Hello)
	case kindWelcome:
		return new(Welcome)
	case kindSignal:
		return new(Signal)
	case kindWebNodes:
		return new(WebNodes)
	case kindPing:
		return new(Ping)
	case kindZone:
		return new(Zone)
	case kindDemand:
		return new(Demand)
	case kindFollow:
		return new(Follow)
	case kindHoldings:
		return new(Holdings)
	case kindPurges:
		return new(Purges)
	case kindRequestPurges:
		return new(RequestPurges)
	case kindRequestPage:
		return new(RequestPage)
	case kindPage:
		return new(Page)
	}
	return nil
}

// Ack accepts a hand-over or an announcement. From a witness it means "still
// fetching".
type Ack struct{}

func (*Ack) kind() kind            { return kindAck }
func (*Ack) Fields() []codec.Field { return nil }

// Refusal may answer any request. It is also the error that stands for it.
type Refusal struct {
	Code string
	// Nearer lists nodes near a chunk that the sender does not have.
	Nearer []Contact
}

// The codes of a [Refusal]. A witness may also give a [policy.Reason].
const (
	Unsupported = "unsupported" // the message type is unknown here
	Invalid     = "invalid"     // the FMD or chunk did not pass the checks
	Unknown     = "unknown"     // the object is not here, or no longer offered
	Outdated    = "outdated"    // a newer FMD is here
	Busy        = "busy"        // a limit was reached
	Failed      = "failed"      // the origin or the store failed
)

func (*Refusal) kind() kind      { return kindRefusal }
func (m *Refusal) Error() string { return "refused: " + m.Code[:min(len(m.Code), 40)] }
func (m *Refusal) Fields() []codec.Field {
	return []codec.Field{codec.Bytes(&m.Code), codec.Structs(&m.Nearer)}
}

// HandoverFMD asks a node to list an object. The only holder that it takes from
// the listing is the sender.
type HandoverFMD struct{ Listing Listing }

func (*HandoverFMD) kind() kind              { return kindHandoverFMD }
func (m *HandoverFMD) Fields() []codec.Field { return []codec.Field{codec.Nested(&m.Listing)} }

// RequestFMD is one step of the walk for a key.
type RequestFMD struct {
	Want Want
	// Chunks, from a browser, asks for up to this many of the body's first chunks
	// straight after the reply, and at most [MaxRun].
	Chunks int
	// Deflate is set if the asker takes those chunks compressed.
	Deflate bool
}

func (*RequestFMD) kind() kind { return kindRequestFMD }
func (m *RequestFMD) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.Want), codec.Int(&m.Chunks), codec.Bool(&m.Deflate)}
}

// ReplyFMD answers [RequestFMD] and [Witness].
type ReplyFMD struct {
	Listing Listing
	Nearer  []Contact
	// Unlisted marks a listing that is only the sender's own copy. It knows of no
	// other holder, so the walk goes on, and falls back on it.
	Unlisted bool
	// Leased is set if the sender has given somebody the key's lease.
	Leased bool
	// Following is how many [ReplyChunk] messages follow this reply, from chunk 0 on.
	Following int
}

func (*ReplyFMD) kind() kind { return kindReplyFMD }
func (m *ReplyFMD) Fields() []codec.Field {
	return []codec.Field{
		codec.Nested(&m.Listing), codec.Structs(&m.Nearer), codec.Bool(&m.Unlisted), codec.Bool(&m.Leased),
		codec.Int(&m.Following),
	}
}

// HandoverChunk asks a node to keep a chunk. The FMD shows that it belongs to
// the site, and until when.
type HandoverChunk struct {
	FMD    *fmd.FMD
	Index  int
	Data   []byte
	Serves int
	// Route is the ID of the route, if that has a set of nodes.
	Route int
	// Deflated is the chunk as raw DEFLATE, in place of Data.
	Deflated []byte
}

func (*HandoverChunk) kind() kind { return kindHandoverChunk }
func (m *HandoverChunk) Fields() []codec.Field {
	return []codec.Field{
		codec.FMD(&m.FMD), codec.Int(&m.Index), codec.Bytes(&m.Data), codec.Int(&m.Serves), codec.Int(&m.Route),
		codec.Bytes(&m.Deflated),
	}
}

// RequestChunk asks for a run of an object's chunks, from index First on. The
// key says whose serve count they come out of.
type RequestChunk struct {
	Key   digest.Key
	First int
	IDs   []chunk.ID
	// Replica is set if the asker will serve the object to others, and has no caller for it.
	Replica bool
	// Route is the ID of the route, if that has a set of nodes and the chunk is being looked for.
	Route int
	// Deflate is set if the asker takes compressed chunks.
	Deflate bool
}

func (*RequestChunk) kind() kind { return kindRequestChunk }
func (m *RequestChunk) Fields() []codec.Field {
	return []codec.Field{
		codec.Digest(&m.Key), codec.Int(&m.First), codec.Digests(&m.IDs), codec.Bool(&m.Replica), codec.Int(&m.Route),
		codec.Bool(&m.Deflate),
	}
}

// ReplyChunk is sent once for each chunk of a [RequestChunk], in order.
type ReplyChunk struct {
	Data []byte
	// Deflated is the chunk as raw DEFLATE (RFC 1951). It is sent in place of Data, only
	// if that was asked for, and only if it is shorter.
	Deflated []byte
}

func (*ReplyChunk) kind() kind { return kindReplyChunk }
func (m *ReplyChunk) Fields() []codec.Field {
	return []codec.Field{codec.Bytes(&m.Data), codec.Bytes(&m.Deflated)}
}

// Size returns how many bytes the chunk takes as it travels.
func (m *ReplyChunk) Size() int { return len(m.Data) + len(m.Deflated) }

// Announce says that the sender holds the body with this digest, or with Gone
// that it no longer offers it (from a browser with a zero key: any of them). A node that does not list that body refuses, and
// the sender then hands the FMD over.
type Announce struct {
	Key    digest.Key
	Digest [32]byte
	Made   int64 // of the sender's FMD, in Unix milliseconds
	Signed bool  // whether that FMD is
	Addrs  []string
	Gone   bool
	At     Point
}

func (*Announce) kind() kind { return kindAnnounce }
func (m *Announce) Fields() []codec.Field {
	return []codec.Field{
		codec.Digest(&m.Key), codec.Digest(&m.Digest), codec.Int(&m.Made), codec.Bool(&m.Signed),
		codec.Strings(&m.Addrs), codec.Bool(&m.Gone), codec.Nested(&m.At),
	}
}

// A LeaseAction is what a peer does about a key's fetch lease.
type LeaseAction int

// The lease actions.
const (
	Take    LeaseAction = iota // ask for it, or renew it
	Await                      // ask for it, and wait up to a term for news
	Release                    // give it up; without a listing a waiter takes over
	Pass                       // give it up: there will be nothing to wait for
)

// Lease goes to a key's arbiter, the nearest node that answers.
type Lease struct {
	Want   Want
	Action LeaseAction
	// Listing, with Release, is handed over in the same step.
	Listing Listing
}

func (*Lease) kind() kind { return kindLease }
func (m *Lease) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.Want), codec.Int(&m.Action), codec.Nested(&m.Listing)}
}

// A Ruling is an arbiter's answer.
type Ruling int

// The rulings.
const (
	Passed  Ruling = iota // nobody will publish: fetch without a lease
	Granted               // the lease is the sender's for a term
	Taken                 // another peer is fetching
	Listed                // here is the object
)

// ReplyLease answers [Lease].
type ReplyLease struct {
	Ruling  Ruling
	TermMs  int64
	Listing Listing
	// Waiting is how many peers have waited on this lease.
	Waiting int
}

func (*ReplyLease) kind() kind { return kindReplyLease }
func (m *ReplyLease) Fields() []codec.Field {
	return []codec.Field{codec.Int(&m.Ruling), codec.Int(&m.TermMs), codec.Nested(&m.Listing), codec.Int(&m.Waiting)}
}

// Witness asks a witness to fetch a query itself, and to sign and publish the
// result. It is the only message that holds a URL, a cookie or a request body.
type Witness struct {
	Fetch policy.Fetch
	// Boxes stand in for Fetch where a node carries the message for a browser.
	// Key then tells that node which witness to try first.
	Boxes []Box
	Key   digest.Key
}

func (*Witness) kind() kind { return kindWitness }
func (m *Witness) Fields() []codec.Field {
	f := &m.Fetch
	return []codec.Field{
		codec.Bytes(&f.Method), codec.Bytes(&f.URL), codec.Header(&f.Header), codec.Bytes(&f.Body),
		codec.Structs(&m.Boxes), codec.Digest(&m.Key),
	}
}

// Witnesses is a request and its own reply: each side gives the proofs it has.
type Witnesses struct {
	Proofs []Proof
	Nearer []Contact
}

func (*Witnesses) kind() kind { return kindWitnesses }
func (m *Witnesses) Fields() []codec.Field {
	return []codec.Field{codec.Structs(&m.Proofs), codec.Structs(&m.Nearer)}
}
