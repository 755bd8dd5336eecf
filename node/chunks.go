package node

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/crowdcache/crowdcache/internal/engine"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/wire"
)

var errNowhere = errors.New("no node near the chunk has it")

// Prefers implements [engine.Holders]. A browser's chunks must pass through its node.
func (swarm) Prefers(holder wire.Contact) bool { return !holder.Browser }

// Warm implements [engine.Holders]. Dialling a node is quick enough.
func (swarm) Warm(wire.Contact) {}

// Chunks implements [engine.Holders].
func (s swarm) Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(engine.Piece) error) error {
	if holder.ID == s.as.ID {
		return errNowhere // The engine has looked in the store.
	}
	source := policy.FromNode
	if holder.Browser {
		source = policy.FromPeer
	}
	return s.ask(ctx, holder, m, wire.Each(len(m.IDs), func(c *wire.ReplyChunk) error {
		return deliver(engine.Piece{Data: c.Data, Source: source})
	}))
}

// Locate implements [engine.Holders].
func (s swarm) Locate(ctx context.Context, m *wire.RequestChunk) (found []byte, err error) {
	id := m.IDs[0]
	visit := func(ctx context.Context, to wire.Contact) (data []byte, nearer []wire.Contact, err error) {
		err = s.Chunks(ctx, to, m, func(got engine.Piece) error {
			data = got.Data
			return id.Verify(data)
		})
		if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
			return nil, refusal.Nearer, nil
		}
		return data, nil, err
	}
	// It asks one node at a time, since each that has the chunk sends it.
	for _, member := range s.members(m.Route, m.Key, replicas) {
		limited, cancel := context.WithTimeout(ctx, s.site().Patience())
		data, _, err := visit(limited, member)
		if cancel(); err == nil && data != nil {
			return data, nil
		}
	}
	_, err = walk[[]byte]{
		target: id.CID(), breadth: new(searchBreadth), width: 1, patience: s.site().Patience(), visit: visit,
		enough: func(data []byte) bool {
			found = data
			return found != nil
		},
	}.run(ctx, s.Node)
	if err == nil && found == nil {
		err = errNowhere
	}
	return found, err
}

// HandOver implements [engine.Holders]. The DHT's nodes get the chunk only if no other node of
// the route's set takes it.
func (s swarm) HandOver(ctx context.Context, m *wire.HandoverChunk, again bool) {
	var taken atomic.Bool
	give := func(nodes []wire.Contact, tell func(context.Context, wire.Contact, wire.Message) error) {
		s.each(slices.DeleteFunc(nodes, wire.Is(wire.PeerID(s.self))), func(to wire.Contact) error {
			if !again || tell(ctx, to, &wire.HandoverChunk{FMD: m.FMD, Index: m.Index, Serves: m.Serves, Route: m.Route}) != nil {
				if err := s.upload.WaitN(ctx, len(m.Data)); err != nil {
					return err
				}
				s.uploaded.Add(int64(len(m.Data)))
				if err := tell(ctx, to, m); err != nil {
					return err
				}
			}
			taken.Store(true)
			return nil
		})
	}
	if give(s.takers(m), s.tellMember); !taken.Load() {
		give(s.nearest(ctx, m.FMD.Body.IDs[m.Index].CID()), s.tell)
	}
}
