package node

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/task"
	"github.com/crowdcache/crowdcache/internal/wire"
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
		return wire.Each(min(len(request.IDs), wire.MaxRun), func(c *wire.ReplyChunk) error { return n.pass(ctx, c, reply) }), nil
	case *wire.Signal:
		if len(request.Payload) <= wire.MaxSignal {
			return wire.Each(1, func(ack *wire.Ack) error { return reply(ack) }), nil
		}
	}
	return nil, &wire.Refusal{Code: wire.Invalid}
}

// pass sends a chunk within the upload limit. It refuses at once if the limit
// would hold the chunk for longer than a reader waits.
func (n *Node) pass(ctx context.Context, c *wire.ReplyChunk, reply func(wire.Message) error) error {
	if ctx.Value(withinNode{}) == nil {
		turn := n.upload.ReserveN(time.Now(), len(c.Data))
		if wait := turn.Delay(); wait > n.site().Wait || !task.Sleep(ctx, wait) {
			turn.Cancel()
			return &wire.Refusal{Code: wire.Busy}
		}
		n.uploaded.Add(int64(len(c.Data)))
	}
	return reply(c)
}

// withinNode marks the context of a request that a node makes of itself, whose
// replies are not an upload.
type withinNode struct{}
