package node

import (
	"context"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// relayed handles a request that comes from a browser at another node, goes to
// one at this node, or both.
func (n *Node) relayed(ctx context.Context, sender wire.PeerID, m *wire.Relay, reply func(wire.Message) error) error {
	from := wire.Contact{ID: m.From.ID, Browser: m.From.Browser}
	request, err := wire.Decode(m.Message)
	if err != nil {
		return err
	}
	if _, nested := request.(*wire.Relay); nested || from.Node() != sender {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if !m.To.Browser {
		return n.handle(ctx, from, request, reply)
	}

	passOn, err := n.passingOn(ctx, request, reply)
	if err != nil {
		return err
	}
	found, _ := n.sessions.Load(m.To.ID)
	s, attached := found.(*session)
	if !attached {
		return &wire.Refusal{Code: wire.Unknown}
	}
	ctx, cancel := context.WithTimeout(ctx, frameTimeout)
	defer cancel()
	return s.link.Ask(ctx, &wire.Relay{From: from, Message: m.Message}, passOn)
}

// passingOn returns a receiver that passes on the replies to a relayed request,
// if it is one that browsers and holders exchange.
func (n *Node) passingOn(ctx context.Context, request wire.Message, reply func(wire.Message) error) (wire.Receiver, error) {
	switch request := request.(type) {
	case *wire.RequestChunk:
		return wire.Each(min(len(request.IDs), wire.MaxRun), func(c *wire.ReplyChunk) error { return n.pass(ctx, c, false, reply) }), nil
	case *wire.Signal:
		if len(request.Payload) <= wire.MaxSignal {
			return wire.Each(1, func(ack *wire.Ack) error { return reply(ack) }), nil
		}
	}
	return nil, &wire.Refusal{Code: wire.Invalid}
}
