package browsers

import (
	"context"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// handleRelay passes the browser's request to another peer, and the replies back.
func (s *session) handleRelay(ctx context.Context, m *wire.Relay, reply rpc.Reply) error {
	request, err := wire.Decode(m.Message)
	if err != nil {
		return err
	}
	to := wire.Contact{ID: m.To.ID, Browser: m.To.Browser}
	if lease, ok := request.(*wire.Lease); ok {
		return s.relayLease(ctx, to, lease, reply)
	}
	receive, err := s.hub.relayReplies(ctx, request, reply)
	if err != nil {
		return err
	}
	if _, isSignal := request.(*wire.Signal); isSignal {
		s.hub.introductions.called(s.browser.ID, to.ID)
	}
	return s.cfg.Client.As(s.browser).Ask(ctx, to, request, receive)
}

// relayLease passes a lease message on, without any listing that the node would not answer for.
func (s *session) relayLease(ctx context.Context, arbiter wire.Contact, m *wire.Lease, reply rpc.Reply) error {
	if f := m.Listing.FMD; f != nil {
		_, purged := s.cfg.Purges.Covering(f)
		switch {
		case purged:
			m.Listing = wire.Listing{}
		case !s.mayList(m.Listing):
			m.Action, m.Listing = wire.Pass, wire.Listing{}
		default:
			s.noteHeld(f)
		}
	}
	answer, err := s.cfg.Lookup.Lease(ctx, s.browser, arbiter, m)
	if err != nil {
		return err
	}
	answer.Listing.Holders = s.withoutAddrs(answer.Listing.Holders)
	return reply(answer)
}

// handleRelay takes a request from a node that comes from a browser there, goes to
// one here, or both.
func (h *Hub) handleRelay(ctx context.Context, sender wire.Contact, m *wire.Relay, reply rpc.Reply) error {
	from := wire.Contact{ID: m.From.ID, Browser: m.From.Browser}
	request, err := wire.Decode(m.Message)
	if err != nil {
		return err
	}
	if _, nested := request.(*wire.Relay); nested || from.Node() != sender.ID {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if !m.To.Browser {
		return h.server.Dispatch(ctx, from, request, reply)
	}

	receive, err := h.relayReplies(ctx, request, reply)
	if err != nil {
		return err
	}
	s, attached := h.session(m.To.ID)
	if !attached {
		return &wire.Refusal{Code: wire.Unknown}
	}
	ctx, cancel := context.WithTimeout(ctx, rpc.FrameTimeout)
	defer cancel()
	return s.link.Ask(ctx, &wire.Relay{From: from, Message: m.Message}, receive)
}

// relayReplies returns a receiver that passes on the replies to a relayed request,
// if it is one that browsers and holders exchange.
func (h *Hub) relayReplies(ctx context.Context, request wire.Message, reply rpc.Reply) (wire.Receiver, error) {
	switch request := request.(type) {
	case *wire.RequestChunk:
		send := func(c *wire.ReplyChunk) error { return h.cfg.Upload.Send(ctx, c, reply) }
		return wire.Each(min(len(request.IDs), wire.MaxRun), send), nil
	case *wire.Signal:
		if len(request.Payload) <= wire.MaxSignal {
			return wire.Each(1, func(ack *wire.Ack) error { return reply(ack) }), nil
		}
	}
	return nil, &wire.Refusal{Code: wire.Invalid}
}
