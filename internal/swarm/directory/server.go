package directory

import (
	"context"
	"errors"
	"slices"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// An Engine is the node's cache, as the directory needs it.
type Engine interface {
	Site() *site.Site
	// Listable reports whether an FMD's signature holds, and it is fresh or may be served stale.
	Listable(*fmd.FMD) bool
	// OfferFor returns the FMD of what a reader wants if the node can serve that, or nil.
	OfferFor(*wire.Want) *fmd.FMD
}

// Purges knows which FMDs the site has withdrawn.
type Purges interface {
	Covers(*fmd.FMD) bool
	// CorrectLater tells a peer of the purge that covers its FMD, and reports whether there is one.
	CorrectLater(to wire.Contact, f *fmd.FMD) bool
}

// Config is what a [Server] needs.
type Config struct {
	Table      *Table
	Self       *contact.Self
	Routing    *routing.Table
	Reputation *reputation.Table
	Engine     Engine
	Purges     Purges
}

// A Server answers requests from a [Table], and checks what goes into it. It is safe for
// concurrent use.
type Server struct {
	cfg Config
}

// NewServer returns a server, and registers its handlers.
func NewServer(cfg Config, server *rpc.Server) *Server {
	s := &Server{cfg: cfg}
	rpc.Handle(server, s.handleRequestFMD)
	rpc.Handle(server, s.handleHandoverFMD, rpc.Write)
	rpc.Handle(server, s.handleAnnounce, rpc.Write)
	rpc.Handle(server, s.handleLease)
	return s
}

func (s *Server) handleRequestFMD(_ context.Context, from wire.Contact, m *wire.RequestFMD, reply rpc.Reply) error {
	return reply(s.Answer(from, &m.Want))
}

// Answer returns what this node has to say to a reader who is walking toward a key.
func (s *Server) Answer(reader wire.Contact, want *wire.Want) *wire.ReplyFMD {
	answer := &wire.ReplyFMD{Nearer: s.cfg.Routing.Nearer(want.Key.Multihash(), reader.Node())}
	l, listed := s.cfg.Table.Get(reader.ID, want)
	own, offered := s.OwnListing(reader.ID, want)
	if !listed {
		answer.Listing = own
		answer.Unlisted = offered
		answer.Leased = s.cfg.Table.Leased(want.Key)
		return answer
	}
	if offered && own.FMD.Key == l.FMD.Key && own.FMD.Body.Equal(l.FMD.Body) && !contact.Contains(l.Holders, s.cfg.Self.ID()) {
		l.Holders = Shortlist(append(l.Holders, own.Holders...))
	}
	answer.Listing = l
	return answer
}

// OwnListing lists what this node holds itself. So that can be found through it
// even when the nodes that listed it are gone.
func (s *Server) OwnListing(reader wire.PeerID, want *wire.Want) (wire.Listing, bool) {
	self := s.cfg.Self
	if reader == self.ID() {
		return wire.Listing{}, false
	}
	own := self.WithHolder(wire.Listing{FMD: s.cfg.Engine.OfferFor(want)}, self.Bare())
	l, ok := want.Narrow(own)
	if !ok {
		return wire.Listing{}, false
	}
	return l, true
}

func (s *Server) handleHandoverFMD(_ context.Context, from wire.Contact, m *wire.HandoverFMD, reply rpc.Reply) error {
	return rpc.Acknowledge(reply, s.list(from, m.Listing))
}

// list checks a listing and puts it in the table.
func (s *Server) list(from wire.Contact, l wire.Listing) error {
	if s.cfg.Purges.CorrectLater(from, l.FMD) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	if !l.Intact() || !s.cfg.Engine.Listable(l.FMD) {
		if reputation.Forged(s.cfg.Engine.Site(), l) {
			// A node checks what its browsers send, and answers for it.
			s.cfg.Reputation.Lied(wire.Contact{ID: from.Node()}, reputation.ErrForged)
		}
		return &wire.Refusal{Code: wire.Invalid}
	}
	l.Holders = onlySender(l.Holders, from)
	if !s.cfg.Table.Put(l) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	return nil
}

// onlySender drops every holder but the sender, who could otherwise send a crowd to anybody.
func onlySender(holders []wire.Contact, sender wire.Contact) []wire.Contact {
	i := slices.IndexFunc(holders, wire.Is(sender.ID))
	if i < 0 {
		return nil
	}
	sender.Addrs, sender.At = holders[i].Addrs, holders[i].At
	return []wire.Contact{contact.Bounded(sender)}
}

func (s *Server) handleAnnounce(_ context.Context, from wire.Contact, m *wire.Announce, reply rpc.Reply) error {
	from.Addrs, from.At = m.Addrs, m.At
	if !s.cfg.Table.Announce(contact.Bounded(from), m) {
		return &wire.Refusal{Code: wire.Unknown}
	}
	return reply(&wire.Ack{})
}

func (s *Server) handleLease(ctx context.Context, from wire.Contact, m *wire.Lease, reply rpc.Reply) error {
	switch m.Action {
	case wire.Take, wire.Await:
		return s.acquire(ctx, from, m, reply)
	case wire.Release, wire.Pass:
		s.release(from, m)
		return reply(&wire.ReplyLease{})
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

func (s *Server) acquire(ctx context.Context, from wire.Contact, m *wire.Lease, reply rpc.Reply) error {
	if m.Failing {
		s.cfg.Table.Report(from.ID, m.Want.Key, true)
	}
	answer := s.cfg.Table.Lease(ctx, from.ID, &m.Want, m.Action == wire.Await)
	err := reply(answer)
	askerLeft := err != nil && !errors.Is(err, wire.ErrDone)
	if askerLeft && answer.Ruling == wire.Granted {
		s.cfg.Table.Release(from.ID, m.Want.Key, false) // Let the next waiter have it.
	}
	return err
}

func (s *Server) release(from wire.Contact, m *wire.Lease) {
	pass := m.Action == wire.Pass
	if m.Listing.FMD != nil {
		err := s.list(from, m.Listing)
		// If the listing is refused, waiting for another would be as vain, unless it was purged.
		if err != nil && !s.cfg.Purges.Covers(m.Listing.FMD) {
			pass = true
		}
	}
	s.cfg.Table.Report(from.ID, m.Want.Key, m.Failing)
	s.cfg.Table.Release(from.ID, m.Want.Key, pass)
}
