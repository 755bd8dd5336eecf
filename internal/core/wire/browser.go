package wire

import (
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Relay carries a request from or to a browser. A node may speak only for the
// browsers attached to it, and fills in From itself. The replies come back bare.
type Relay struct {
	From, To Contact
	Message  []byte // as [Append] encodes it
}

func (*Relay) messageType() messageType { return typeRelay }

func (m *Relay) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&m.From),
		2: codec.Nested(&m.To),
		3: codec.Bytes(&m.Message),
	}
}

// Hello is a browser's first request to a node, and its heartbeat.
type Hello struct {
	// Holds, unless zero, is a page that the browser has loaded and offers.
	Holds digest.Key
	// Seeks, unless zero, is a page for which it wants neighbours.
	Seeks digest.Key
	// Shares is set if it now takes channels and uploads.
	Shares bool
	// Received is the bytes that it has had on data channels since its last Hello.
	Received int64
	// Pulls is set if it is about to download the page that it seeks. Only holders with room are then named.
	Pulls bool
	// Complaints has the browsers that it could not reach or read from since its last Hello.
	Complaints []PeerID
}

func (*Hello) messageType() messageType { return typeHello }

func (m *Hello) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&m.Holds),
		2: codec.Digest(&m.Seeks),
		3: codec.Bool(&m.Shares),
		4: codec.Int(&m.Received),
		5: codec.Bool(&m.Pulls),
		6: codec.Strings(&m.Complaints),
	}
}

// Version is what a node states in its [Welcome]. One that states none does not compress
// chunks, and drops compressed ones that it relays.
const Version = 2

// Welcome answers [Hello]. A node also sends it when it learns of another node.
type Welcome struct {
	ID       PeerID // the browser's
	STUNPort int    // on the node's own host, or zero
	Nodes    []string
	// Neighbour is the browser at this node that last became a holder.
	Neighbour PeerID
	// Neighbours are browsers to ask for the page that the [Hello] seeks, the best first.
	Neighbours []PeerID
	Version    int
}

func (*Welcome) messageType() messageType { return typeWelcome }

func (m *Welcome) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.ID),
		2: codec.Int(&m.STUNPort),
		3: codec.Strings(&m.Nodes),
		4: codec.Bytes(&m.Neighbour),
		5: codec.Strings(&m.Neighbours),
		6: codec.Int(&m.Version),
	}
}

// MaxSignal bounds the payload of a [Signal].
const MaxSignal = 16 << 10

// Signal is a WebRTC description or candidate, relayed between browsers.
type Signal struct{ Payload string }

func (*Signal) messageType() messageType { return typeSignal }

func (m *Signal) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Payload),
	}
}

// WebNodes is a request and its own reply, by which nodes learn where browsers
// can attach.
type WebNodes struct {
	Own    string   // the sender's URL, if it has one
	Others []string // in a reply, URLs that their own nodes gave the sender
	Nearer []Contact
}

func (*WebNodes) messageType() messageType { return typeWebNodes }

func (m *WebNodes) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&m.Own),
		2: codec.Strings(&m.Others),
		3: codec.Structs(&m.Nearer),
	}
}

// A Box is a [Witness] message, sealed to the BoxKey in one witness's [Proof].
type Box struct {
	Witness PeerID
	Sealed  []byte
}

func (b *Box) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&b.Witness),
		2: codec.Bytes(&b.Sealed),
	}
}
