package wire

import (
	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Ack accepts a hand-over or an announcement. From a witness it means "still
// fetching".
type Ack struct{}

func (*Ack) messageType() messageType { return typeAck }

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

func (*Refusal) messageType() messageType { return typeRefusal }

func (m *Refusal) Error() string { return "refused: " + m.Code[:min(len(m.Code), 40)] }

func (m *Refusal) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Code),
		2: codec.Structs(&m.Nearer),
	}
}

// HandoverFMD asks a node to list an object. The only holder that it takes from
// the listing is the sender.
type HandoverFMD struct{ Listing Listing }

func (*HandoverFMD) messageType() messageType { return typeHandoverFMD }

func (m *HandoverFMD) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.Listing),
	}
}

// RequestFMD is one step of the walk for a key.
type RequestFMD struct {
	Want Want
	// Chunks, from a browser, asks for up to this many of the body's first chunks
	// straight after the reply, and at most [MaxRun].
	Chunks int
	// Deflate is set if the asker takes those chunks compressed.
	Deflate bool
	// Hops, between browsers that have no node, asks the receiver to search through its own
	// neighbours, up to so many channels away. Search is a random number that names the search.
	Hops, Search int
}

func (*RequestFMD) messageType() messageType { return typeRequestFMD }

func (m *RequestFMD) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.Want),
		2: codec.Int(&m.Chunks),
		3: codec.Bool(&m.Deflate),
		4: codec.Int(&m.Hops),
		5: codec.Int(&m.Search),
	}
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
	// Instead tells a browser that a witness would probably fetch the key in its place.
	Instead bool
}

func (*ReplyFMD) messageType() messageType { return typeReplyFMD }

func (m *ReplyFMD) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.Listing),
		2: codec.Structs(&m.Nearer),
		3: codec.Bool(&m.Unlisted),
		4: codec.Bool(&m.Leased),
		5: codec.Int(&m.Following),
		6: codec.Bool(&m.Instead),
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

func (*HandoverChunk) messageType() messageType { return typeHandoverChunk }

func (m *HandoverChunk) Fields() []codec.Field {
	return []codec.Field{
		1: codec.FMD(&m.FMD),
		2: codec.Int(&m.Index),
		3: codec.Bytes(&m.Data),
		4: codec.Int(&m.Serves),
		5: codec.Int(&m.Route),
		6: codec.Bytes(&m.Deflated),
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

func (*RequestChunk) messageType() messageType { return typeRequestChunk }

func (m *RequestChunk) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&m.Key),
		2: codec.Int(&m.First),
		3: codec.Digests(&m.IDs),
		4: codec.Bool(&m.Replica),
		5: codec.Int(&m.Route),
		6: codec.Bool(&m.Deflate),
	}
}

// ReplyChunk is sent once for each chunk of a [RequestChunk], in order.
type ReplyChunk struct {
	Data []byte
	// Deflated is the chunk as raw DEFLATE (RFC 1951). It is sent in place of Data, only
	// if that was asked for, and only if it is shorter.
	Deflated []byte
}

func (*ReplyChunk) messageType() messageType { return typeReplyChunk }

func (m *ReplyChunk) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Data),
		2: codec.Bytes(&m.Deflated),
	}
}

// Size returns how many bytes the chunk takes as it travels.
func (m *ReplyChunk) Size() int { return len(m.Data) + len(m.Deflated) }

// Announce says that the sender holds the body with this digest. A node that does not list
// that body refuses, and the sender then hands the FMD over.
type Announce struct {
	Key    digest.Key
	Digest [32]byte
	Made   int64 // of the sender's FMD, in Unix milliseconds
	Signed bool  // whether that FMD is signed
	Addrs  []string
	// Gone says instead that the sender has stopped offering the body. From a browser, with
	// a zero Key, it withdraws all that the browser offers.
	Gone bool
	At   Point
}

func (*Announce) messageType() messageType { return typeAnnounce }

func (m *Announce) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&m.Key),
		2: codec.Digest(&m.Digest),
		3: codec.Int(&m.Made),
		4: codec.Bool(&m.Signed),
		5: codec.Strings(&m.Addrs),
		6: codec.Bool(&m.Gone),
		7: codec.Nested(&m.At),
	}
}

// A LeaseAction is what a peer does about a key's fetch lease.
type LeaseAction int

// The lease actions.
const (
	Take    LeaseAction = 0 // ask for it, or renew it
	Await   LeaseAction = 1 // ask for it, and wait up to a term for news
	Release LeaseAction = 2 // give it up; without a listing a waiter takes over
	Pass    LeaseAction = 3 // give it up: there will be nothing to wait for
)

// Lease goes to a key's arbiter, the nearest node that answers.
type Lease struct {
	Want   Want
	Action LeaseAction
	// Listing, with Release, is handed over in the same step.
	Listing Listing
	// Failing, from the lease's holder, says that the origin has failed or is not answering.
	Failing bool
}

func (*Lease) messageType() messageType { return typeLease }

func (m *Lease) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.Want),
		2: codec.Int(&m.Action),
		3: codec.Nested(&m.Listing),
		4: codec.Bool(&m.Failing),
	}
}

// A Ruling is an arbiter's answer.
type Ruling int

// The rulings.
const (
	Passed  Ruling = 0 // nobody will publish: fetch without a lease
	Granted Ruling = 1 // the lease is the sender's for a term
	Taken   Ruling = 2 // another peer is fetching
	Listed  Ruling = 3 // here is the object
)

// ReplyLease answers [Lease].
type ReplyLease struct {
	Ruling  Ruling
	TermMs  int64
	Listing Listing
	// Waiting is how many peers have waited on this lease.
	Waiting int
	// Failing is set if the last peer to ask the origin for the key has said that it fails.
	Failing bool
}

func (*ReplyLease) messageType() messageType { return typeReplyLease }

func (m *ReplyLease) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Ruling),
		2: codec.Int(&m.TermMs),
		3: codec.Nested(&m.Listing),
		4: codec.Int(&m.Waiting),
		5: codec.Bool(&m.Failing),
	}
}

// Witness asks a witness to fetch a query itself, and to sign and publish the
// result. It is the only message that holds a URL, a cookie or a request body.
type Witness struct {
	Fetch policy.Fetch
	// Boxes stand in for Fetch where a node carries the message for a browser.
	// Key then tells that node which witness to try first.
	Boxes []Box
	Key   digest.Key
	// Instead is set if the asker has not fetched, and means to read the witness's copy. The
	// witness refuses unless that is likely to be shareable, and soon there.
	Instead bool
	// Forms are those in which the asker takes the response, besides the plain one. With
	// [policy.Sliced], a Range in Fetch may ask for a head or a slice.
	Forms policy.Forms
}

func (*Witness) messageType() messageType { return typeWitness }

func (m *Witness) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Fetch.Method),
		2: codec.Bytes(&m.Fetch.URL),
		3: codec.Header(&m.Fetch.Header),
		4: codec.Bytes(&m.Fetch.Body),
		5: codec.Structs(&m.Boxes),
		6: codec.Digest(&m.Key),
		7: codec.Bool(&m.Instead),
		8: codec.Int(&m.Forms),
	}
}

// Witnesses is a request and its own reply: each side gives the proofs it has.
type Witnesses struct {
	Proofs []Proof
	Nearer []Contact
}

func (*Witnesses) messageType() messageType { return typeWitnesses }

func (m *Witnesses) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Structs(&m.Proofs),
		2: codec.Structs(&m.Nearer),
	}
}
