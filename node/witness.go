package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/site"
	"github.com/crowdcache/crowdcache/internal/wire"
)

const (
	// maxWitnessing bounds the requests that a witness works on at once.
	maxWitnessing = 256
	// witnessTimeout bounds one of them, download included.
	witnessTimeout = 10 * time.Minute
	// heartbeat is how often a witness says that it is still fetching.
	heartbeat = 500 * time.Millisecond
	// proofLifetime is how long a witness is remembered after it has gone.
	proofLifetime = 15 * time.Minute
)

var errNoWitness = errors.New("no witness answers; run a peer with --key, or sign at the origin")

// Witness implements [engine.Directory].
func (s swarm) Witness(ctx context.Context, key digest.Key, fetch policy.Fetch) (*fmd.FMD, error) {
	tried := map[wire.PeerID]bool{}
	untried := func() []wire.Proof {
		return slices.DeleteFunc(s.witnesses.ranked(key), func(p wire.Proof) bool { return tried[p.Witness.ID] })
	}
	err := errNoWitness
	for range wire.MaxContacts {
		if len(untried()) == 0 {
			s.findWitnesses(ctx, func() bool { return len(untried()) > 0 })
		}
		proofs := untried()
		if len(proofs) == 0 {
			break
		}
		tried[proofs[0].Witness.ID] = true
		f, failure := s.askWitness(ctx, proofs[0].Witness, fetch)
		if failure == nil {
			return f, nil
		}
		if refusal, ok := errors.AsType[*wire.Refusal](failure); ok {
			err = fmt.Errorf("the witness refused: %.40q", refusal.Code)
			// Any other refusal is about the origin's answer, which each
			// further witness would fetch again in vain.
			if !slices.Contains([]string{wire.Busy, wire.Unsupported, string(policy.NoRoute)}, refusal.Code) {
				break
			}
		}
	}
	return nil, err
}

func (n *Node) askWitness(ctx context.Context, witness wire.Contact, fetch policy.Fetch) (f *fmd.FMD, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(n.timeout(), func() { cancel(errSilent) })
	defer silence.Stop()
	err = n.ask(ctx, witness, &wire.Witness{Fetch: fetch}, func(m wire.Message) error {
		switch m := m.(type) {
		case *wire.Ack:
			silence.Reset(n.timeout())
			return nil
		case *wire.ReplyFMD:
			f = m.Listing.FMD
			return errDone
		}
		return errUnexpected
	})
	return f, err
}

// witness answers a request to fetch and sign. The fetch goes on if the asker
// leaves, as other peers are waiting for it.
func (n *Node) witness(ctx context.Context, m *wire.Witness, reply func(wire.Message) error) error {
	select {
	case n.witnessing <- struct{}{}:
		defer func() { <-n.witnessing }()
	default:
		return &wire.Refusal{Code: wire.Busy}
	}
	var (
		f    *fmd.FMD
		done = make(chan error, 1)
	)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, witnessTimeout)
		defer cancel()
		var err error
		f, err = n.engine.Witness(ctx, m.Fetch)
		done <- err
	}()
	for beat := time.Tick(heartbeat); ; {
		select {
		case <-beat:
			if reply(&wire.Ack{}) != nil {
				beat = nil
			}
		case err := <-done:
			if err != nil {
				return err
			}
			return reply(&wire.ReplyFMD{Listing: wire.Listing{FMD: f}})
		}
	}
}

// witnessKey is the place on the DHT where a site's witnesses leave their proofs.
func (n *Node) witnessKey() []byte {
	return digest.Query{Method: "WITNESSES"}.Key(n.cfg.Site.Name).Multihash()
}

// findWitnesses swaps proofs with each node on the way to the witness key, until
// enough is satisfied. So proofs spread, and most such walks end at once.
func (n *Node) findWitnesses(ctx context.Context, enough func() bool) {
	m := &wire.Witnesses{Proofs: n.witnesses.all()}
	_, _ = walk[struct{}]{ // The list is the result.
		target: n.witnessKey(), breadth: searchBreadth, width: walkWidth, patience: n.cfg.Site.Patience(),
		visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			reply, err := call[*wire.Witnesses](ctx, n, to, m)
			if err != nil {
				return struct{}{}, nil, err
			}
			n.witnesses.add(n.cfg.Site, reply.Proofs)
			return struct{}{}, reply.Nearer, nil
		},
		enough: func(struct{}) bool { return enough() },
	}.run(ctx, n)
}

// renewProof signs this node's own proof, if it is a witness that can be reached.
func (n *Node) renewProof() {
	if n.cfg.Key != nil && n.server {
		proof := wire.NewProof(n.cfg.Site, n.cfg.Key, n.contact(), time.Now().Add(proofLifetime))
		n.witnesses.add(n.cfg.Site, []wire.Proof{proof})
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
			p.Signer, p.Signature = bytes.Clone(p.Signer), bytes.Clone(p.Signature) // Let go of the frame.
			l.proofs = append(slices.DeleteFunc(l.proofs, same), p)
		}
	}
	slices.SortFunc(l.proofs, func(a, b wire.Proof) int { return cmp.Compare(b.Expires, a.Expires) })
	l.proofs = l.proofs[:min(len(l.proofs), wire.MaxContacts)]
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
