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

func (*Relay) kind() kind { return kindRelay }
func (m *Relay) Fields() []codec.Field {
	return []codec.Field{codec.Nested(&m.From), codec.Nested(&m.To), codec.Bytes(&m.Message)}
}

// Hello is a browser's first request to a node, and its heartbeat.
type Hello struct {
	// Holds, unless zero, is a page that the browser has loaded and offers.
	Holds digest.Key
	// Seeks, unless zero, is a page for which it wants neighbours.
	Seeks digest.Key
	// Shares is set if it now takes channels and uploads.
	Shares bool
}

func (*Hello) kind() kind { return kindHello }
func (m *Hello) Fields() []codec.Field {
	return []codec.Field{codec.Digest(&m.Holds), codec.Digest(&m.Seeks), codec.Bool(&m.Shares)}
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

func (*Welcome) kind() kind { return kindWelcome }
func (m *Welcome) Fields() []codec.Field {
	return []codec.Field{
		codec.Bytes(&m.ID), codec.Int(&m.STUNPort), codec.Strings(&m.Nodes), codec.Bytes(&m.Neighbour),
		codec.Strings(&m.Neighbours), codec.Int(&m.Version),
	}
}

// MaxSignal bounds the payload of a [Signal].
const MaxSignal = 16 << 10

// Signal is a WebRTC description or candidate, relayed between browsers.
type Signal struct{ Payload string }

func (*Signal) kind() kind              { return kindSignal }
func (m *Signal) Fields() []codec.Field { return []codec.Field{codec.Bytes(&m.Payload)} }

// WebNodes is a request and its own reply, by which nodes learn where browsers
// can attach.
type WebNodes struct {
	Own    string   // the sender's URL, if it has one
	Others []string // in a reply, URLs that their own nodes gave the sender
	Nearer []Contact
}

func (*WebNodes) kind() kind { return kindWebNodes }
func (m *WebNodes) Fields() []codec.Field {
	return []codec.Field{codec.Bytes(&m.Own), codec.Strings(&m.Others), codec.Structs(&m.Nearer)}
}

// A Box is a [Witness] message, sealed to the BoxKey in one witness's [Proof].
type Box struct {
	Witness PeerID
	Sealed  []byte
}

func (b *Box) Fields() []codec.Field {
	return []codec.Field{codec.Bytes(&b.Witness), codec.Bytes(&b.Sealed)}
}
