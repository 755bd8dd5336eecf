// Package witness finds a site's witnesses and asks them to fetch, and makes a node one.
//
// A witness is a node with one of the site's keys. It fetches a query itself, and signs and
// publishes the FMD. It proves its key with a signature over its peer ID, and only a node
// with such a proof is ever sent a query.
package witness

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// proofLifetime is how long a witness is remembered after it has gone.
const proofLifetime = 15 * time.Minute

// Proofs has the newest valid proofs of a few witnesses. Its zero value is empty, and it
// is safe for concurrent use.
type Proofs struct {
	mu     sync.Mutex
	proofs []wire.Proof
}

// All returns the proofs that have not expired.
func (l *Proofs) All() []wire.Proof {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now().UnixMilli()
	return slices.DeleteFunc(slices.Clone(l.proofs), func(p wire.Proof) bool { return p.Expires <= now })
}

// Witnesses returns the nodes that those are for.
func (l *Proofs) Witnesses() []wire.Contact {
	var nodes []wire.Contact
	for _, p := range l.All() {
		nodes = append(nodes, p.Witness)
	}
	return nodes
}

// Prune drops the proofs by keys that the site no longer has.
func (l *Proofs) Prune(s *site.Site) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proofs = slices.DeleteFunc(l.proofs, func(p wire.Proof) bool { return !s.HasKey(p.Signer) })
}

func (l *Proofs) any() bool { return len(l.All()) > 0 }

func (l *Proofs) add(s *site.Site, proofs []wire.Proof) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range proofs[:min(len(proofs), wire.MaxContacts)] {
		sameWitness := func(q wire.Proof) bool { return q.Witness.ID == p.Witness.ID }
		i := slices.IndexFunc(l.proofs, sameWitness)
		isNews := i < 0 || p.Expires > l.proofs[i].Expires
		if !isNews || !p.Valid(s, time.Now()) {
			continue
		}
		// These point into the whole frame that they came in.
		p.Signer = bytes.Clone(p.Signer)
		p.Signature = bytes.Clone(p.Signature)
		p.BoxKey = bytes.Clone(p.BoxKey)
		l.proofs = append(slices.DeleteFunc(l.proofs, sameWitness), p)
	}
	slices.SortFunc(l.proofs, func(a, b wire.Proof) int { return cmp.Compare(b.Expires, a.Expires) })
	l.proofs = l.proofs[:min(len(l.proofs), wire.MaxContacts)]
}

// ranked orders the witnesses for a key by rendezvous hashing. Keys spread over
// all of them, and peers that want one key ask the same one.
func (l *Proofs) ranked(key digest.Key) []wire.Contact {
	weight := func(c wire.Contact) []byte {
		sum := sha256.Sum256(append(key[:], c.ID...))
		return sum[:]
	}
	nodes := l.Witnesses()
	slices.SortFunc(nodes, func(a, b wire.Contact) int { return bytes.Compare(weight(a), weight(b)) })
	return nodes
}

// rendezvous is the position on the DHT where a site's witnesses leave their proofs.
func rendezvous(s *site.Site) []byte {
	return digest.Query{Method: "WITNESSES"}.Key(s.Name).Multihash()
}
