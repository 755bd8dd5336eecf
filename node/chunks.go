package node

import (
	"context"
	"errors"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

var errNowhere = errors.New("no node near the chunk has it")

// Prefers implements [engine.Holders]. A browser's chunks must pass through its node.
func (swarm) Prefers(holder wire.Contact) bool { return !holder.Browser }

// Warm implements [engine.Holders]. Dialling a node is quick enough.
func (swarm) Warm(wire.Contact) {}

// Chunks implements [engine.Holders].
func (s swarm) Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(engine.Piece) error) error {
	source := policy.FromNode
	if holder.Browser {
		source = policy.FromPeer
	}
	return s.askChunks(ctx, holder, m, func(got *received) error {
		return deliver(engine.Piece{Data: got.data, Source: source})
	})
}

// received is a chunk, and the reply that it came in.
type received struct {
	data  []byte
	reply *wire.ReplyChunk
}

// askChunks asks a holder for a run. It is the holder that decides which chunks to compress.
func (s swarm) askChunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, each func(*received) error) error {
	if holder.ID == s.as.ID {
		return errNowhere // The engine has looked in the store.
	}
	request := *m
	request.Deflate = true
	return s.ask(ctx, holder, &request, wire.Each(len(m.IDs), func(c *wire.ReplyChunk) error {
		data, err := deflate.Plain(c.Data, c.Deflated)
		if err != nil {
			return err
		}
		return each(&received{data, c})
	}))
}

// Locate implements [engine.Holders].
func (s swarm) Locate(ctx context.Context, m *wire.RequestChunk) ([]byte, error) {
	found, err := s.locate(ctx, m)
	if err != nil {
		return nil, err
	}
	return found.data, nil
}

// locate returns a verified chunk from its route's set, or the nodes nearest its CID.
func (s swarm) locate(ctx context.Context, m *wire.RequestChunk) (found *received, err error) {
	id := m.IDs[0]
	visit := func(ctx context.Context, to wire.Contact) (got *received, nearer []wire.Contact, err error) {
		err = s.askChunks(ctx, to, m, func(c *received) error {
			got = c
			return id.Verify(c.data)
		})
		if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
			return nil, refusal.Nearer, nil
		}
		return got, nil, err
	}
	// It asks one node at a time, since each that has the chunk sends it.
	for _, member := range s.members(m.Route, m.Key, replicas) {
		limited, cancel := context.WithTimeout(ctx, s.site().Patience())
		got, _, err := visit(limited, member)
		cancel()
		if err == nil && got != nil {
			return got, nil
		}
	}
	_, err = walk[*received]{
		target: id.CID(), breadth: new(searchBreadth), width: 1, patience: s.site().Patience(), visit: visit,
		enough: func(got *received) bool {
			found = got
			return found != nil
		},
	}.run(ctx, s.Node)
	if err == nil && found == nil {
		err = errNowhere
	}
	return found, err
}
