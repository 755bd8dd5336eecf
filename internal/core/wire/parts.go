package wire

import (
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Limits that both sides apply.
const (
	// MaxInline is the longest body that travels with its FMD.
	MaxInline = 4 << 10
	// MaxHandover is the longest body whose chunks are handed over.
	MaxHandover = 4 << 20
	// MaxRun is the most chunks in one request.
	MaxRun = 16
	// MaxItems is the most items in any list.
	MaxItems = codec.MaxItems
	// MaxContacts is the most holders, or nodes, in one reply.
	MaxContacts = 8
	// MaxAddrs is the most addresses of one contact.
	MaxAddrs = 8
	// MaxAddr is the longest address.
	MaxAddr = 320
	// HolderLifetime is how long a holder stays listed without announcing again.
	HolderLifetime = 10 * time.Minute
)

// IsLarge reports whether an FMD is of a body, or a slice of one, that is too long to be handed over.
func IsLarge(f *fmd.FMD) bool { return f.Body.Length > MaxHandover || policy.IsSlice(f) }

// A PeerID is a node's binary libp2p peer ID. A browser's is that of the node it
// is attached to, followed by TokenSize bytes that the node chose.
type PeerID string

// TokenSize is how much longer a browser's ID is than its node's.
const TokenSize = 16

// A Contact says how to reach a peer.
type Contact struct {
	ID      PeerID
	Addrs   []string // binary multiaddrs, of its node if it is a browser
	Browser bool
	At      Point // its node's if it is a browser
}

func (c *Contact) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&c.ID),
		2: codec.Strings(&c.Addrs),
		3: codec.Bool(&c.Browser),
		4: codec.Nested(&c.At),
	}
}

// Node returns the ID of the node that is, or that speaks for, the peer.
func (c Contact) Node() PeerID {
	if c.Browser {
		return c.ID[:max(len(c.ID)-TokenSize, 0)]
	}
	return c.ID
}

// Is returns a test for one peer's contact.
func Is(id PeerID) func(Contact) bool {
	return func(c Contact) bool { return c.ID == id }
}

// A Listing is what the directory knows of an object.
type Listing struct {
	FMD *fmd.FMD // nil if it knows nothing
	// Body is the whole body, if that travels with the FMD.
	Body    []byte
	Holders []Contact
}

func (l *Listing) Fields() []codec.Field {
	return []codec.Field{
		1: codec.FMD(&l.FMD),
		2: codec.Bytes(&l.Body),
		3: codec.Structs(&l.Holders),
	}
}

// Intact reports whether the listing has an FMD, and either no body or the one
// that the FMD describes.
func (l Listing) Intact() bool {
	if l.FMD == nil {
		return false
	}
	if len(l.Body) == 0 {
		return true
	}
	if len(l.Body) > MaxInline || int64(len(l.Body)) != l.FMD.Body.Length {
		return false
	}
	return l.FMD.Body.IDs[0] == chunk.Sum(l.Body)
}

// A Want says which listings are of use to a reader.
type Want struct {
	Key digest.Key
	// Unsigned is set if the reader can use an unsigned FMD.
	Unsigned bool
	// TriedMade is when the newest FMD that failed the reader was made, in Unix
	// milliseconds, and Tried lists the holders that failed it.
	TriedMade int64
	Tried     []PeerID
	// Serves, unless zero, is all that a holder of this key will ever give. An arbiter
	// sends no more of its waiters than that to one.
	Serves int
	// Route is the ID of the key's route, if the request counts as demand.
	Route int
	// Direct is set by a browser that can read from other browsers.
	Direct bool
	// Forms are those that the reader takes, besides the plain one.
	Forms policy.Forms
	// Stale is set if the origin has failed, and so an expired listing will do.
	Stale bool
}

func (w *Want) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&w.Key),
		2: codec.Bool(&w.Unsigned),
		3: codec.Int(&w.TriedMade),
		4: codec.Strings(&w.Tried),
		5: codec.Int(&w.Serves),
		6: codec.Int(&w.Route),
		7: codec.Bool(&w.Direct),
		8: codec.Int(&w.Forms),
		9: codec.Bool(&w.Stale),
	}
}

// WantFor returns the want that finds more holders of an FMD.
func WantFor(f *fmd.FMD, now time.Time) *Want {
	return &Want{Key: policy.Home(f), Forms: policy.FormOf(f), Unsigned: !f.Signed(), Stale: !f.Fresh(now)}
}

// Narrow returns the listing less the holders that the reader has tried, and
// whether that gives it anything new.
func (w *Want) Narrow(l Listing) (Listing, bool) {
	if l.FMD == nil || !w.Forms.Accept(w.Key, l.FMD) {
		return Listing{}, false
	}
	if !l.FMD.Signed() && !w.Unsigned {
		return Listing{}, false
	}
	if l.FMD.Made.UnixMilli() > w.TriedMade {
		return l, true
	}
	tried := func(c Contact) bool { return slices.Contains(w.Tried, c.ID) }
	l.Holders = slices.DeleteFunc(slices.Clone(l.Holders), tried)
	return l, len(l.Holders) > 0
}

// Exclude notes that a listing failed the reader.
func (w *Want) Exclude(l Listing) {
	if made := l.FMD.Made.UnixMilli(); made > w.TriedMade {
		w.TriedMade = made
		w.Tried = nil
	}
	w.Tried = slices.Clip(w.Tried)
	for _, holder := range l.Holders {
		w.Tried = append(w.Tried, holder.ID)
	}
}
