package node

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

var (
	errShunned = errors.New("the peer failed a moment ago")
	errSilent  = errors.New("the peer did not answer in time")
)

// ask sends a request, and passes its replies to receive. A refusal is returned as
// the error.
func (s swarm) ask(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) (err error) {
	if trace.On(s.cfg.Log) {
		var done func(error)
		receive, done = s.traced(to, m, receive)
		defer func() { done(err) }()
	}
	// A relay passes only a little. For chunks, a stream waits for a hole to be punched.
	if !movesChunks(m) {
		ctx = network.WithAllowLimitedConn(ctx, "a short exchange")
	}
	if s.as.Browser || to.Browser {
		m = &wire.Relay{From: s.as, To: wire.Contact{ID: to.ID, Browser: to.Browser}, Message: wire.Append(nil, m)}
	}
	info, err := addrInfo(to)
	switch {
	case err != nil:
	case s.shunned.Has(to.ID) || s.shunned.Has(to.Node()):
		err = errShunned
	case info.ID == s.self:
		err = s.handle(context.WithValue(ctx, withinNode{}, true), s.own().as, m, receive)
	default:
		err = s.exchange(ctx, info, m, receive)
	}
	if errors.Is(err, wire.ErrDone) {
		return nil
	}
	// A browser chooses what it asks and of whom, so it could frame anybody.
	if !s.as.Browser && (errors.Is(err, chunk.ErrCorrupt) || errors.Is(err, wire.ErrUnexpected)) {
		s.shun(to, err)
	}
	return err
}

func (n *Node) exchange(ctx context.Context, to peer.AddrInfo, m wire.Message, receive wire.Receiver) error {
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
func call[Reply wire.Message](ctx context.Context, s swarm, to wire.Contact, m wire.Message) (reply Reply, err error) {
	err = s.ask(ctx, to, m, wire.Into(&reply))
	return reply, err
}

// withTimeout gives a peer the time that any live one needs for a short exchange,
// dial included. Unlike the end of any other context, this counts against it.
func (n *Node) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, n.timeout(), errSilent)
}

func (n *Node) timeout() time.Duration { return 2 * max(n.site().Wait, time.Second) }

// failed notes that a peer is unreachable, unless it is this node that gave up.
func (n *Node) failed(ctx context.Context, id peer.ID, err error) error {
	if cause := context.Cause(ctx); cause != nil {
		if !errors.Is(cause, errSilent) {
			return cause
		}
		if err = cause; n.dropStale(id) {
			return err
		}
	}
	n.cfg.Log.Debug("a peer is unreachable", "peer", id, "error", err)
	if !n.shunned.Has(wire.PeerID(id)) {
		n.shunned.Put(wire.PeerID(id), false, shunUnreachable)
	}
	n.dht.RoutingTable().RemovePeer(id)
	return err
}

// dropStale closes a silent peer's older QUIC connections, which outlive a killed
// process and would be used again. It reports whether the peer has since made a new
// connection. TCP is left alone: there silence may be a queue behind a download. So is
// the link between a home and an edge, which has a heartbeat of its own.
func (n *Node) dropStale(id peer.ID) (restarted bool) {
	if n.cfg.Host.ConnManager().IsProtected(id, coherent.Protocol) {
		return false
	}
	conns := n.cfg.Host.Network().ConnsToPeer(id)
	for _, c := range conns {
		if len(conns) > 1 && time.Since(c.Stat().Opened) < 2*n.timeout() {
			restarted = true
		} else if c.ConnState().Transport == "quic-v1" {
			_ = c.Close() // It is taken for dead.
		}
	}
	return restarted
}

func (n *Node) heardFrom(id peer.ID) {
	if liar, ok := n.shunned.Get(wire.PeerID(id)); ok && !liar {
		n.shunned.Delete(wire.PeerID(id))
	}
}
