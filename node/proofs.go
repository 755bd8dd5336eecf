package node

import (
	"bytes"
	"cmp"
	"context"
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

// witnessKey is the place on the DHT where a site's witnesses leave their proofs.
func (n *Node) witnessKey() []byte {
	return digest.Query{Method: "WITNESSES"}.Key(n.site().Name).Multihash()
}

// findWitnesses swaps proofs with each node on the way to the witness key, until
// enough is satisfied. So proofs spread, and most such walks end at once.
func (n *Node) findWitnesses(ctx context.Context, enough func() bool) {
	m := &wire.Witnesses{Proofs: n.witnesses.all()}
	_, _ = walk[struct{}]{ // The list is the result.
		target: n.witnessKey(), breadth: new(searchBreadth), width: walkWidth, patience: n.site().Patience(),
		visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			reply, err := call[*wire.Witnesses](ctx, n.own(), to, m)
			if err != nil {
				return struct{}{}, nil, err
			}
			n.witnesses.add(n.site(), reply.Proofs)
			return struct{}{}, reply.Nearer, nil
		},
		enough: func(struct{}) bool { return enough() },
	}.run(ctx, n)
}

// renewProof signs this node's own proof, if it is a witness that can be reached.
func (n *Node) renewProof() {
	if n.cfg.Key != nil && n.listens {
		proof := wire.NewProof(n.site(), n.cfg.Key, n.contact(), n.boxKey.PublicKey().Bytes(), time.Now().Add(proofLifetime))
		n.witnesses.add(n.site(), []wire.Proof{proof})
	}
}

// A witnessList has the newest valid proofs of a few witnesses. Its zero value is
// empty, and it is safe for concurrent use.
type witnessList struct {
	mu     sync.Mutex
	proofs []wire.Proof
}

func (l *witnessList) add(s *site.Site, proofs []wire.Proof) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range proofs[:min(len(proofs), wire.MaxContacts)] {
		same := func(q wire.Proof) bool { return q.Witness.ID == p.Witness.ID }
		if i := slices.IndexFunc(l.proofs, same); (i < 0 || p.Expires > l.proofs[i].Expires) && p.Valid(s, time.Now()) {
			// Let go of the frame.
			p.Signer, p.Signature, p.BoxKey = bytes.Clone(p.Signer), bytes.Clone(p.Signature), bytes.Clone(p.BoxKey)
			l.proofs = append(slices.DeleteFunc(l.proofs, same), p)
		}
	}
	slices.SortFunc(l.proofs, func(a, b wire.Proof) int { return cmp.Compare(b.Expires, a.Expires) })
	l.proofs = l.proofs[:min(len(l.proofs), wire.MaxContacts)]
}

// prune drops the proofs by keys that the site no longer has.
func (l *witnessList) prune(s *site.Site) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proofs = slices.DeleteFunc(l.proofs, func(p wire.Proof) bool { return !s.HasKey(p.Signer) })
}

func (l *witnessList) all() []wire.Proof {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now().UnixMilli()
	return slices.DeleteFunc(slices.Clone(l.proofs), func(p wire.Proof) bool { return p.Expires <= now })
}

// ranked orders the witnesses for a key by rendezvous hashing. Keys spread over
// all of them, and peers that want one key ask the same one.
func (l *witnessList) ranked(key digest.Key) []wire.Proof {
	weight := func(p wire.Proof) []byte {
		sum := sha256.Sum256(append(key[:], p.Witness.ID...))
		return sum[:]
	}
	proofs := l.all()
	slices.SortFunc(proofs, func(a, b wire.Proof) int { return bytes.Compare(weight(a), weight(b)) })
	return proofs
}
