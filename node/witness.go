package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
)

const (
	// maxWitnessing bounds the requests that a witness works on at once.
	maxWitnessing = 256
	// witnessTimeout bounds one of them, download included.
	witnessTimeout = 10 * time.Minute
	// heartbeat is how often a witness says that it is still fetching.
	heartbeat = 500 * time.Millisecond
)

// Witness implements [engine.Directory].
func (s swarm) Witness(ctx context.Context, q *policy.Query) (*fmd.FMD, error) {
	return s.askWitnesses(ctx, q.Key, &wire.Witness{Fetch: q.Fetch})
}

func (n *Node) askWitnesses(ctx context.Context, key digest.Key, m *wire.Witness) (*fmd.FMD, error) {
	tried := map[wire.PeerID]bool{}
	untried := func() []wire.Proof {
		return slices.DeleteFunc(n.witnesses.ranked(key), func(p wire.Proof) bool { return tried[p.Witness.ID] })
	}
	err := wire.ErrNoWitness
	for range wire.MaxContacts {
		if len(untried()) == 0 {
			n.findWitnesses(ctx, func() bool { return len(untried()) > 0 })
		}
		proofs := untried()
		if len(proofs) == 0 {
			break
		}
		tried[proofs[0].Witness.ID] = true
		f, failure := n.askWitness(ctx, proofs[0].Witness, m)
		if failure == nil && n.correct(ctx, proofs[0].Witness, f) {
			f, failure = n.askWitness(ctx, proofs[0].Witness, m)
		}
		if failure == nil {
			return f, nil
		}
		if refusal, ok := errors.AsType[*wire.Refusal](failure); ok {
			err = refusal
			// Any other refusal is about the origin's answer, which each
			// further witness would fetch again in vain.
			if !slices.Contains([]string{wire.Busy, wire.Unsupported, string(policy.NoRoute)}, refusal.Code) {
				break
			}
		}
	}
	return nil, err
}

func (n *Node) askWitness(ctx context.Context, witness wire.Contact, m *wire.Witness) (f *fmd.FMD, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(n.timeout(), func() { cancel(errSilent) })
	defer silence.Stop()
	err = n.own().ask(ctx, witness, m, wire.Witnessed(&f, func() { silence.Reset(n.timeout()) }))
	return f, err
}

// witness answers a request to fetch and sign.
func (n *Node) witness(ctx context.Context, from wire.Contact, m *wire.Witness, reply func(wire.Message) error) error {
	if n.cfg.Key == nil {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	if len(m.Boxes) > 0 {
		if m = n.open(m.Boxes); m == nil {
			return &wire.Refusal{Code: wire.Unsupported}
		}
	}
	return n.working(ctx, reply, func(ctx context.Context) (*fmd.FMD, error) {
		return n.engine.Witness(ctx, m.Fetch, n.mayFetchFor(from))
	})
}

// open returns the request in the box that was sealed to this node, or nil.
func (n *Node) open(boxes []wire.Box) *wire.Witness {
	i := slices.IndexFunc(boxes, func(b wire.Box) bool { return b.Witness == wire.PeerID(n.self) })
	if i < 0 {
		return nil
	}
	data, _ := box.Open(n.boxKey, boxes[i].Sealed) // Without data, nothing decodes.
	m, _ := wire.Decode(data)
	request, _ := m.(*wire.Witness)
	return request
}

// working replies with heartbeats until fetch has an FMD. The fetch goes on if the
// asker leaves, as other peers are waiting for it.
func (n *Node) working(ctx context.Context, reply func(wire.Message) error, fetch func(context.Context) (*fmd.FMD, error)) error {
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
		f, err = fetch(ctx)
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
