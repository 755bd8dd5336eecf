package rpc

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// ErrSilent is the cause with which to cancel a request that a peer has not answered in
// time. Unlike any other end of a context, it counts against the peer.
var ErrSilent = errors.New("the peer did not answer in time")

var errShunned = errors.New("the peer failed a moment ago")

// ClientConfig is what a [Client] needs.
type ClientConfig struct {
	Self       *contact.Self
	Site       func() *site.Site
	Reputation *reputation.Table
	// Local answers the requests that the node makes of itself.
	Local *Server
	// HasHeartbeat reports whether something else watches the connections to a peer.
	HasHeartbeat func(peer.ID) bool
	Log          *slog.Logger
}

// A Client sends requests in the name of a node, or of one of its browsers. It is safe for
// concurrent use, and cheap to copy.
type Client struct {
	cfg  *ClientConfig
	from wire.Contact
}

// NewClient returns the node's own client.
func NewClient(cfg ClientConfig) Client { return Client{cfg: &cfg, from: cfg.Self.Bare()} }

// As returns a client for a peer: the node, or one of its browsers.
func (c Client) As(from wire.Contact) Client { return Client{cfg: c.cfg, from: from} }

// Ask sends a request, and passes its replies to receive. A refusal is returned as the error.
func (c Client) Ask(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) error {
	if trace.On(c.cfg.Log) {
		return c.askTraced(ctx, to, m, receive)
	}
	return c.ask(ctx, to, m, receive)
}

// Call sends a request that has one reply.
func Call[Answer wire.Message](ctx context.Context, c Client, to wire.Contact, m wire.Message) (Answer, error) {
	var answer Answer
	err := c.Ask(ctx, to, m, wire.Into(&answer))
	return answer, err
}

// CallPromptly is [Call] for a short exchange, in which silence counts against the peer.
func CallPromptly[Answer wire.Message](ctx context.Context, c Client, to wire.Contact, m wire.Message) (Answer, error) {
	ctx, cancel := c.WithTimeout(ctx)
	defer cancel()
	return Call[Answer](ctx, c, to, m)
}

// Tell sends a request whose only answer is yes or no.
func (c Client) Tell(ctx context.Context, to wire.Contact, m wire.Message) error {
	ctx, cancel := context.WithTimeout(ctx, FrameTimeout)
	defer cancel()
	_, err := Call[*wire.Ack](ctx, c, to, m)
	return err
}

// Each calls send for all the nodes together, and waits. A failure is routine, and only logged.
func (c Client) Each(nodes []wire.Contact, send func(to wire.Contact) error) {
	var sends sync.WaitGroup
	for _, to := range nodes {
		sends.Go(func() {
			if err := send(to); err != nil {
				c.cfg.Log.Debug("a node did not take what it was told", "error", err)
			}
		})
	}
	sends.Wait()
}

// Timeout is the time that any live peer needs for a short exchange, dial included.
func (c Client) Timeout() time.Duration { return 2 * max(c.cfg.Site().Wait, time.Second) }

// WithTimeout returns a context that ends with [ErrSilent] after that time.
func (c Client) WithTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.Timeout(), ErrSilent)
}

func (c Client) ask(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) error {
	// A circuit relay passes only a little. For chunks, a stream waits for a hole to be punched.
	if !movesChunks(m) {
		ctx = network.WithAllowLimitedConn(ctx, "a short exchange")
	}
	if c.from.Browser || to.Browser {
		m = &wire.Relay{From: c.from, To: wire.Contact{ID: to.ID, Browser: to.Browser}, Message: wire.Append(nil, m)}
	}
	err := c.deliver(ctx, to, m, receive)
	if errors.Is(err, wire.ErrDone) {
		return nil
	}
	lied := errors.Is(err, chunk.ErrCorrupt) || errors.Is(err, wire.ErrUnexpected)
	// A browser chooses what it asks and of whom, so it could frame anybody.
	if lied && !c.from.Browser {
		c.cfg.Reputation.Lied(to, err)
	}
	return err
}

type localKey struct{}

// IsLocal reports whether a handler's context is of a request that the node made of itself.
func IsLocal(ctx context.Context) bool { return ctx.Value(localKey{}) != nil }

func (c Client) deliver(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) error {
	info, err := contact.AddrInfo(to)
	if err != nil {
		return err
	}
	if c.cfg.Reputation.Shunned(to.ID) || c.cfg.Reputation.Shunned(to.Node()) {
		return errShunned
	}
	if to.Node() == c.cfg.Self.ID() {
		return c.cfg.Local.Dispatch(context.WithValue(ctx, localKey{}, true), c.cfg.Self.Bare(), m, receive)
	}
	return c.exchange(ctx, info, m, receive)
}

func (c Client) exchange(ctx context.Context, to peer.AddrInfo, m wire.Message, receive wire.Receiver) error {
	h := c.cfg.Self.Host()
	h.Peerstore().AddAddrs(to.ID, to.Addrs, peerstore.TempAddrTTL)
	stream, err := h.NewStream(ctx, to.ID, wire.Protocol)
	if err != nil {
		return c.Failed(ctx, to.ID, err)
	}
	defer stream.Close()
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	defer stop()

	if err := wire.Write(stream, m); err != nil {
		return c.Failed(ctx, to.ID, err)
	}
	for {
		reply, err := wire.Read(stream)
		if err != nil {
			return c.Failed(ctx, to.ID, err)
		}
		if refusal, ok := reply.(*wire.Refusal); ok {
			return refusal
		}
		if err := receive(reply); err != nil {
			return err
		}
	}
}

// Failed notes that a node is unreachable, unless it is this one that gave up. It returns
// the error to report.
func (c Client) Failed(ctx context.Context, id peer.ID, err error) error {
	cause := context.Cause(ctx)
	if cause == nil {
		c.cfg.Reputation.Unreachable(id, err)
		return err
	}
	if !errors.Is(cause, ErrSilent) {
		return cause
	}
	restarted := c.closeStale(id)
	if !restarted {
		c.cfg.Reputation.Unreachable(id, cause)
	}
	return cause
}

// closeStale closes a silent node's older QUIC connections, which outlive a killed
// process and would be used again. It reports whether the node has since made a new
// connection. TCP is left alone: there silence may be a queue behind a download.
func (c Client) closeStale(id peer.ID) (restarted bool) {
	if c.cfg.HasHeartbeat(id) {
		return false
	}
	conns := c.cfg.Self.Host().Network().ConnsToPeer(id)
	for _, conn := range conns {
		if len(conns) > 1 && time.Since(conn.Stat().Opened) < 2*c.Timeout() {
			restarted = true
		} else if conn.ConnState().Transport == "quic-v1" {
			_ = conn.Close() // It is taken for dead.
		}
	}
	return restarted
}
