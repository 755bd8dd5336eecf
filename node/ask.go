package node

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// How long a peer is left alone. One that was unreachable is forgiven as soon as
// it is heard from.
const (
	shunUnreachable = 10 * time.Second
	shunLiar        = 5 * time.Minute
)

var (
	errShunned    = errors.New("the peer failed a moment ago")
	errUnexpected = errors.New("the reply is of the wrong type")
	errSilent     = errors.New("the peer did not answer in time")
	// errDone is how a receiver says that it wants no more replies.
	errDone = errors.New("done")
)

// ask sends a request, and passes its replies to receive until that returns an
// error, or errDone. A refusal is returned as the error.
func (n *Node) ask(ctx context.Context, to wire.Contact, m wire.Message, receive func(wire.Message) error) error {
	info, err := addrInfo(to)
	switch {
	case err != nil:
	case info.ID == n.self:
		err = n.handle(ctx, n.self, m, receive)
	case n.shunned.Has(info.ID):
		err = errShunned
	default:
		err = n.exchange(ctx, info, m, receive)
	}
	if errors.Is(err, errDone) {
		return nil
	}
	if errors.Is(err, chunk.ErrCorrupt) || errors.Is(err, errUnexpected) {
		n.cfg.Log.Debug("shunning a peer", "peer", info.ID, "error", err)
		n.shunned.Put(info.ID, true, shunLiar)
	}
	return err
}

func (n *Node) exchange(ctx context.Context, to peer.AddrInfo, m wire.Message, receive func(wire.Message) error) error {
	n.cfg.Host.Peerstore().AddAddrs(to.ID, to.Addrs, peerstore.TempAddrTTL)
	s, err := n.cfg.Host.NewStream(ctx, to.ID, wire.Protocol)
	if err != nil {
		return n.failed(ctx, to.ID, err)
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()

	if err := wire.Write(s, m); err != nil {
		return n.failed(ctx, to.ID, err)
	}
	for {
		reply, err := wire.Read(s)
		if err != nil {
			return n.failed(ctx, to.ID, err)
		}
		if refusal, ok := reply.(*wire.Refusal); ok {
			return refusal
		}
		if err := receive(reply); err != nil {
			return err
		}
	}
}

// call is ask for a request with one reply.
func call[Reply wire.Message](ctx context.Context, n *Node, to wire.Contact, m wire.Message) (reply Reply, err error) {
	err = n.ask(ctx, to, m, func(m wire.Message) error {
		var ok bool
		if reply, ok = m.(Reply); !ok {
			return errUnexpected
		}
		return errDone
	})
	return reply, err
}

// withTimeout gives a peer the time that any live one needs for a short exchange,
// dial included. Unlike the end of any other context, this counts against it.
func (n *Node) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, n.timeout(), errSilent)
}

func (n *Node) timeout() time.Duration { return 2 * max(n.cfg.Site.Wait, time.Second) }

// failed notes that a peer is unreachable, unless it is this node that gave up.
func (n *Node) failed(ctx context.Context, id peer.ID, err error) error {
	if cause := context.Cause(ctx); cause != nil {
		if !errors.Is(cause, errSilent) {
			return cause
		}
		err = cause
	}
	n.cfg.Log.Debug("a peer is unreachable", "peer", id, "error", err)
	if !n.shunned.Has(id) {
		n.shunned.Put(id, false, shunUnreachable)
	}
	n.dht.RoutingTable().RemovePeer(id)
	return err
}

func (n *Node) heardFrom(id peer.ID) {
	if liar, ok := n.shunned.Get(id); ok && !liar {
		n.shunned.Delete(id)
	}
}
