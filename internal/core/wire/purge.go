package wire

import (
	"crypto/ed25519"
	"encoding/binary"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// MaxPurges bounds the purges in one message.
const MaxPurges = 512

// A Purge is a site key's word that a URL's or a tag's responses are void, if they were
// made at or before a time. It says nothing of later ones, so a replay does no harm.
type Purge struct {
	Target    digest.Key
	At        int64 // Unix milliseconds
	Signer    ed25519.PublicKey
	Signature []byte
}

func (p *Purge) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&p.Target),
		2: codec.Int(&p.At),
		3: codec.Bytes(&p.Signer),
		4: codec.Bytes(&p.Signature),
	}
}

// NewPurge signs a purge.
func NewPurge(s *site.Site, key ed25519.PrivateKey, target digest.Key, at time.Time) Purge {
	p := Purge{Target: target, At: at.UnixMilli()}
	p.Signer, _ = key.Public().(ed25519.PublicKey)
	p.Signature = ed25519.Sign(key, p.message(s))
	return p
}

// Plausible reports whether the purge names one of the site's keys, and is not dated
// further ahead than an FMD may be.
func (p *Purge) Plausible(s *site.Site, now time.Time) bool {
	return p.At <= now.Add(fmd.MaxSkew).UnixMilli() && s.HasKey(p.Signer)
}

// Genuine reports whether one of the site's keys signed the purge.
func (p *Purge) Genuine(s *site.Site) bool {
	return s.HasKey(p.Signer) && ed25519.Verify(p.Signer, p.message(s), p.Signature)
}

// message returns what the signature covers.
func (p *Purge) message(s *site.Site) []byte {
	b := binary.BigEndian.AppendUint64([]byte("crowdcache purge\x00"), uint64(p.At))
	b = append(b, p.Target[:]...)
	return append(b, s.Name...)
}

// Purges tells a peer of purges, or answers [RequestPurges].
type Purges struct {
	Purges []Purge
	// Spread asks the receiver to pass them on to the nodes whose place on the DHT
	// starts with the same Depth bits as its own.
	Spread bool
	Depth  int
	// More is set in a reply that is not the last.
	More bool
}

func (*Purges) messageType() messageType { return typePurges }

func (m *Purges) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Structs(&m.Purges),
		2: codec.Bool(&m.Spread),
		3: codec.Int(&m.Depth),
		4: codec.Bool(&m.More),
	}
}

// RequestPurges asks for the purges that the sender lacks. They come the latest first.
type RequestPurges struct {
	// Since, in Unix milliseconds, leaves out those that are earlier.
	Since int64
	// Sums describes those that the sender has, as purge.Book.Request writes it.
	Sums []byte
	// Follow asks to be told of new ones, as the sender is in nobody's routing table.
	Follow bool
	// Most, unless zero, bounds the purges in the first reply.
	Most int
}

func (*RequestPurges) messageType() messageType { return typeRequestPurges }

func (m *RequestPurges) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&m.Since),
		2: codec.Bytes(&m.Sums),
		3: codec.Bool(&m.Follow),
		4: codec.Int(&m.Most),
	}
}
