package node

import (
	"context"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
	"github.com/crowdcache/crowdcache/internal/swarm/lookup"
	"github.com/crowdcache/crowdcache/internal/swarm/transfer"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
)

// swarm is the swarm as the node's own engine uses it: the [engine.Directory] and the
// [engine.Holders]. The parts can also act for a browser; here they act for the node.
type swarm struct {
	self      *contact.Self
	listings  *directory.Table
	lookup    *lookup.Lookup
	transfer  *transfer.Transfer
	witnesses *witness.Client
}

func (s *swarm) Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	return s.lookup.Find(ctx, s.self.Bare(), want, accept)
}

func (s *swarm) Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	return s.lookup.Lease(ctx, s.self.Bare(), arbiter, m)
}

func (s *swarm) Publish(ctx context.Context, l wire.Listing) {
	s.lookup.Publish(ctx, s.self.Bare(), l)
}

func (s *swarm) Announce(ctx context.Context, l wire.Listing) {
	s.lookup.Announce(ctx, s.self.Bare(), l)
}

func (s *swarm) Withdraw(ctx context.Context, f *fmd.FMD) {
	s.lookup.Withdraw(ctx, s.self.Bare(), lookup.Withdrawal(f))
}

func (s *swarm) Witness(ctx context.Context, q *policy.Query, instead bool) (wire.Listing, error) {
	return s.witnesses.Witness(ctx, q, instead)
}

// Prefers is for nodes, since a browser's chunks must pass through its node.
func (*swarm) Prefers(holder wire.Contact) bool { return !holder.Browser }

// Warm does nothing, as dialling a node is quick enough.
func (*swarm) Warm(wire.Contact) {}

func (s *swarm) Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(engine.Piece) error) error {
	source := policy.FromNode
	if holder.Browser {
		source = policy.FromPeer
	}
	return s.transfer.Download(ctx, s.self.Bare(), holder, m, func(c transfer.Chunk) error {
		return deliver(engine.Piece{Data: c.Data, Source: source})
	})
}

func (s *swarm) Locate(ctx context.Context, m *wire.RequestChunk) ([]byte, error) {
	found, err := s.transfer.Locate(ctx, s.self.Bare(), m)
	return found.Data, err
}

func (s *swarm) HandOver(ctx context.Context, m *wire.HandoverChunk, again bool) {
	s.transfer.HandOver(ctx, s.self.Bare(), m, again)
}

// ListHere implements [placement.Directory].
func (s *swarm) ListHere(l wire.Listing) {
	self := s.self.Bare()
	if s.listings.Put(s.self.WithHolder(l, self)) {
		s.lookup.NoteListed(self, l.FMD.Key, []wire.Contact{self})
	}
}
