package transfer

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// plainTime is how long a node that did not understand a compressed hand-over is sent plain ones.
const plainTime = 10 * time.Minute

// A teller sends a node a request whose only answer is yes or no.
type teller func(context.Context, wire.Contact, wire.Message) error

// HandOver gives a chunk to the nodes that placement names. If none of them takes it, it goes
// to the nodes nearest its CID. With again set, they may well have it from an earlier FMD.
func (t *Transfer) HandOver(ctx context.Context, from wire.Contact, m *wire.HandoverChunk, again bool) {
	client := t.cfg.Client.As(from)
	taken := t.giveAll(ctx, t.cfg.Placement.Takers(m), m, again, t.impatient(client.Tell))
	if !taken {
		nearest := t.cfg.Finder.Nearest(ctx, m.FMD.Body.IDs[m.Index].CID())
		t.giveAll(ctx, nearest, m, again, client.Tell)
	}
}

// impatient returns a teller for placement's takers. The other takers' chunks wait behind a slow one.
func (t *Transfer) impatient(tell teller) teller {
	return func(ctx context.Context, to wire.Contact, m wire.Message) error {
		limited, cancel := context.WithTimeout(ctx, 2*t.cfg.Engine.Site().Wait)
		defer cancel()
		err := tell(limited, to, m)
		if limited.Err() != nil && ctx.Err() == nil {
			t.cfg.Placement.Silent(to.ID)
		}
		return err
	}
}

// giveAll reports whether any of the other nodes took the chunk.
func (t *Transfer) giveAll(ctx context.Context, nodes []wire.Contact, m *wire.HandoverChunk, again bool, tell teller) bool {
	var taken atomic.Bool
	others := slices.DeleteFunc(nodes, wire.Is(t.cfg.Self.ID()))
	t.cfg.Client.Each(others, func(to wire.Contact) error {
		err := t.give(ctx, to, m, again, tell)
		if err == nil {
			taken.Store(true)
		}
		return err
	})
	return taken.Load()
}

// give sends one node as little as will do: a renewal, the chunk compressed, or the chunk.
func (t *Transfer) give(ctx context.Context, to wire.Contact, plain *wire.HandoverChunk, again bool, tell teller) error {
	if again {
		renewal := &wire.HandoverChunk{FMD: plain.FMD, Index: plain.Index, Serves: plain.Serves, Route: plain.Route}
		if err := tell(ctx, to, renewal); err == nil {
			return nil
		}
	}
	send := func(m *wire.HandoverChunk) error {
		if err := t.cfg.Upload.WaitChunk(ctx, len(m.Data)+len(m.Deflated)); err != nil {
			return err
		}
		return tell(ctx, to, m)
	}
	if t.plainOnly.Has(to.ID) {
		return send(plain)
	}

	m := t.deflated.Handover(plain)
	err := send(m)
	// A node that knows no compression sees a hand-over with no data, and refuses to renew
	// a chunk that it lacks.
	refusal, refused := errors.AsType[*wire.Refusal](err)
	misunderstood := m != plain && refused && refusal.Code == wire.Unknown
	if !misunderstood {
		return err
	}
	t.plainOnly.Put(to.ID, struct{}{}, plainTime)
	return send(plain)
}

// handleHandover takes a chunk from another node, which answers for what its browsers send.
func (t *Transfer) handleHandover(_ context.Context, from wire.Contact, m *wire.HandoverChunk, reply rpc.Reply) error {
	sender := wire.Contact{ID: from.Node()}
	m, err := inflated(m)
	if err != nil {
		t.cfg.Reputation.Lied(sender, err)
		return &wire.Refusal{Code: wire.Invalid}
	}
	err = t.keep(m)
	if err != nil && t.forged(m) {
		t.cfg.Reputation.Lied(sender, reputation.ErrForged)
	}
	return rpc.Acknowledge(reply, err)
}

// HandleOwnBrowser takes a chunk from one of this node's browsers, and makes the copies. Those
// are compressed afresh, since this node answers for what it sends.
func (t *Transfer) HandleOwnBrowser(ctx context.Context, browser wire.Contact, m *wire.HandoverChunk, reply rpc.Reply) error {
	m, err := inflated(m)
	if err != nil || m.FMD == nil || !m.FMD.Signed() || len(m.Data) == 0 {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if err := t.keep(m); err != nil {
		return err
	}
	t.HandOver(ctx, browser, m, false)
	return reply(&wire.Ack{})
}

func (t *Transfer) keep(m *wire.HandoverChunk) error {
	if err := t.cfg.Engine.Keep(m); err != nil {
		return err
	}
	t.cfg.Placement.HandedOver(m)
	return nil
}

// forged reports whether a hand-over cannot have passed any node's checks.
func (t *Transfer) forged(m *wire.HandoverChunk) bool {
	if m.FMD == nil {
		return false
	}
	if reputation.Forged(t.cfg.Engine.Site(), wire.Listing{FMD: m.FMD}) || m.Index >= len(m.FMD.Body.IDs) {
		return true
	}
	return len(m.Data) > 0 && m.FMD.Body.Verify(m.Index, m.Data) != nil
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
