package wire

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// ErrNoWitness reports a swarm in which no witness can be found.
var ErrNoWitness = errors.New("no witness answers; run a peer with --key, or sign at the origin")

// A Proof is a site key's word that a peer is a witness. Anyone may pass it on;
// libp2p's handshake then shows that whoever answers is that peer.
type Proof struct {
	Witness   Contact
	Expires   int64 // Unix milliseconds
	Signer    ed25519.PublicKey
	Signature []byte
	// BoxKey is the P-256 key to which browsers seal their queries.
	BoxKey []byte
}

func (p *Proof) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&p.Witness),
		2: codec.Int(&p.Expires),
		3: codec.Bytes(&p.Signer),
		4: codec.Bytes(&p.Signature),
		5: codec.Bytes(&p.BoxKey),
	}
}

// NewProof signs a proof.
func NewProof(s *site.Site, key ed25519.PrivateKey, witness Contact, boxKey []byte, expires time.Time) Proof {
	p := Proof{Witness: witness, BoxKey: boxKey, Expires: expires.UnixMilli()}
	p.Signer, _ = key.Public().(ed25519.PublicKey)
	p.Signature = ed25519.Sign(key, p.message(s))
	return p
}

// Valid reports whether one of the site's keys signed the proof, and it has not
// expired.
func (p *Proof) Valid(s *site.Site, now time.Time) bool {
	if now.UnixMilli() >= p.Expires {
		return false
	}
	return s.HasKey(p.Signer) && ed25519.Verify(p.Signer, p.message(s), p.Signature)
}

// message returns what the signature covers.
func (p *Proof) message(s *site.Site) []byte {
	b := binary.BigEndian.AppendUint64([]byte("crowdcache witness\x00"), uint64(p.Expires))
	for _, part := range append([]string{s.Name, string(p.Witness.ID), string(p.BoxKey)}, p.Witness.Addrs...) {
		b = binary.AppendUvarint(b, uint64(len(part)))
		b = append(b, part...)
	}
	return b
}
