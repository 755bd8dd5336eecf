package node

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

// plainTime is how long a node that did not understand a compressed hand-over is sent plain ones.
const plainTime = 10 * time.Minute

// A teller sends a node a request whose only answer is yes or no.
type teller func(context.Context, wire.Contact, wire.Message) error

// HandOver implements [engine.Holders]. The DHT's nodes get the chunk only if no other node of
// the route's set takes it.
func (s swarm) HandOver(ctx context.Context, m *wire.HandoverChunk, again bool) {
	var taken atomic.Bool
	renewal := &wire.HandoverChunk{FMD: m.FMD, Index: m.Index, Serves: m.Serves, Route: m.Route}
	give := func(nodes []wire.Contact, tell teller) {
		s.each(slices.DeleteFunc(nodes, wire.Is(wire.PeerID(s.self))), func(to wire.Contact) error {
			renewed := again && tell(ctx, to, renewal) == nil
			if !renewed {
				if err := s.handOverTo(ctx, to, m, tell); err != nil {
					return err
				}
			}
			taken.Store(true)
			return nil
		})
	}
	give(s.takers(m), s.tellMember)
	if !taken.Load() {
		give(s.nearest(ctx, m.FMD.Body.IDs[m.Index].CID()), s.tell)
	}
}

// handOverTo gives one node a chunk, compressed if it can be. A node that knows no compression
// sees a hand-over with no data, and refuses to renew a chunk that it lacks.
func (n *Node) handOverTo(ctx context.Context, to wire.Contact, plain *wire.HandoverChunk, tell teller) error {
	send := func(m *wire.HandoverChunk) error {
		size := len(m.Data) + len(m.Deflated)
		if err := n.upload.WaitN(ctx, size); err != nil {
			return err
		}
		n.uploaded.Add(int64(size))
		return tell(ctx, to, m)
	}
	if n.takesPlain.Has(to.ID) {
		return send(plain)
	}
	m := n.deflated.Handover(plain)
	err := send(m)
	refusal, refused := errors.AsType[*wire.Refusal](err)
	if m == plain || !refused || refusal.Code != wire.Unknown {
		return err
	}
	n.takesPlain.Put(to.ID, struct{}{}, plainTime)
	return send(plain)
}

// keep takes a chunk that another node hands over.
func (n *Node) keep(from wire.Contact, m *wire.HandoverChunk) error {
	m, err := inflated(m)
	if err != nil {
		n.shun(wire.Contact{ID: from.Node()}, err)
		return &wire.Refusal{Code: wire.Invalid}
	}
	err = n.engine.Keep(m)
	if err == nil {
		n.handedOver(m)
	}
	if err == nil || m.FMD == nil {
		return err
	}
	body := m.FMD.Body
	if n.forged(wire.Listing{FMD: m.FMD}) || m.Index >= len(body.IDs) || len(m.Data) > 0 && body.Verify(m.Index, m.Data) != nil {
		n.shun(wire.Contact{ID: from.Node()}, errForged)
	}
	return err
}

// keep takes a chunk that the browser hands over, and makes the copies. Those are compressed
// afresh, since this node answers for what it sends.
func (s *session) keep(ctx context.Context, m *wire.HandoverChunk) error {
	m, err := inflated(m)
	if err != nil || m.FMD == nil || !m.FMD.Signed() || len(m.Data) == 0 {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if err := s.engine.Keep(m); err != nil {
		return err
	}
	s.handedOver(m)
	s.HandOver(ctx, m, false)
	return nil
}

// inflated returns a hand-over with its chunk in Data.
func inflated(m *wire.HandoverChunk) (*wire.HandoverChunk, error) {
	data, err := deflate.Plain(m.Data, m.Deflated)
	if err != nil {
		return nil, err
	}
	plain := *m
	plain.Data, plain.Deflated = data, nil
	return &plain, nil
}
