package visitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

const (
	// connectTimeout is how long a channel may take to open. The request that
	// began it will not wait so long, but the next one gains.
	connectTimeout = 10 * time.Second
	// How long a browser is left alone that no channel reached, or that lied.
	shunUnreachable, shunLiar = time.Minute, 10 * time.Minute
)

var errShunned = errors.New("the holder has sent a corrupt chunk before")

// A channel is a data channel to another browser, open or opening.
type channel struct {
	settled chan struct{}
	// These two are set before settled is closed, if it opens.
	opened bool
	link   *link.Link
}

// Prefers implements [engine.Holders]. Browsers come first, to spare the nodes.
func (s swarm) Prefers(holder wire.Contact) bool {
	return holder.Browser == s.platform.Direct() && !s.unreachable.Has(holder.ID)
}

// Chunks implements [engine.Holders]. Where no channel opens in time, the nodes
// pass the chunks on.
func (s swarm) Chunks(
	ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(engine.Piece) error,
) (err error) {
	if s.shunned.Has(holder.ID) {
		return errShunned
	}
	from := func(source policy.Source) wire.Receiver {
		return wire.Each(len(m.IDs), func(c *wire.ReplyChunk) error {
			data, err := deflate.Plain(c.Data, c.Deflated)
			if err != nil {
				return err
			}
			return deliver(engine.Piece{Data: data, Source: source})
		})
	}
	channel, direct := s.channelTo(ctx, holder)
	if direct {
		err = channel.Ask(ctx, withDeflate(m), from(policy.FromPeer))
	} else {
		err = s.relay(ctx, holder, withDeflate(m), from(policy.FromNode))
	}
	if errors.Is(err, chunk.ErrCorrupt) || errors.Is(err, wire.ErrUnexpected) {
		s.shunned.Put(holder.ID, struct{}{}, shunLiar)
		if direct {
			channel.Close()
		}
	}
	return err
}

func withDeflate(m *wire.RequestChunk) *wire.RequestChunk {
	request := *m
	request.Deflate = true
	return &request
}

// preconnectRunnerUp starts on a channel to the holder that the engine will ask if the first
// is silent, as that would take too long by then.
func (s swarm) preconnectRunnerUp(l wire.Listing) {
	preferred := slices.DeleteFunc(slices.Clone(l.Holders), func(c wire.Contact) bool { return !s.Prefers(c) })
	if len(l.Body) == 0 && len(preferred) > 1 {
		s.preconnect(preferred[1])
	}
}

// preconnect starts on a channel that may be needed. A browser that has channels already
// keeps to them.
func (v *Visitor) preconnect(holder wire.Contact) {
	v.mu.Lock()
	few := len(v.channels) < 2
	v.mu.Unlock()
	if few && !v.shunned.Has(holder.ID) {
		v.open(holder)
	}
}

// channelTo returns a link to a holder, if one opens while there is still time for the nodes
// to pass the chunks on instead.
func (v *Visitor) channelTo(ctx context.Context, holder wire.Contact) (*link.Link, bool) {
	c, ok := v.open(holder)
	if !ok {
		return nil, false
	}
	select {
	case <-c.settled:
		return c.link, c.opened
	case <-time.After(v.site.Wait * 3 / 5):
	case <-ctx.Done():
	}
	return nil, false
}

// open returns the channel to a holder, which it starts on if it must. It reports false if
// there can be none.
func (v *Visitor) open(holder wire.Contact) (*channel, bool) {
	if !holder.Browser || !v.platform.Direct() {
		return nil, false
	}
	v.mu.Lock()
	c, exists := v.channels[holder.ID]
	starts := !exists && !v.unreachable.Has(holder.ID)
	if starts {
		c = &channel{settled: make(chan struct{})}
		v.channels[holder.ID] = c
	}
	v.mu.Unlock()
	if starts {
		v.tasks.Go(func(ctx context.Context) { v.connect(ctx, holder.ID, c) })
	}
	return c, exists || starts
}

func (v *Visitor) connect(ctx context.Context, id wire.PeerID, c *channel) {
	defer v.forget(id, c)
	connectCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	conn, err := v.platform.Connect(connectCtx, id)
	cancel()
	if err != nil {
		v.unreachable.Put(id, struct{}{}, shunUnreachable)
		close(c.settled)
		return
	}
	v.run(ctx, id, c, conn)
}

// Accept takes a channel that another browser opened.
func (v *Visitor) Accept(from wire.PeerID, conn link.Conn) {
	c := &channel{settled: make(chan struct{})}
	v.mu.Lock()
	if v.channels[from] == nil { // If both opened one at once, each asks on its own.
		v.channels[from] = c
	}
	v.mu.Unlock()
	v.tasks.Go(func(ctx context.Context) {
		defer v.forget(from, c)
		v.run(ctx, from, c, conn)
	})
}

func (v *Visitor) run(ctx context.Context, id wire.PeerID, c *channel, conn link.Conn) {
	c.opened, c.link = true, link.New(conn)
	close(c.settled)
	// A browser that leaves is routine.
	_ = c.link.Run(ctx, func(_ context.Context, m wire.Message, reply func(wire.Message) error) error {
		return v.serve(wire.Contact{ID: id, Browser: true}, m, reply)
	})
}

func (v *Visitor) forget(id wire.PeerID, c *channel) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.channels[id] == c {
		delete(v.channels, id)
	}
}

// Signal passes a WebRTC description or candidate to another browser. It fails if
// that one has gone, or takes no channels.
func (v *Visitor) Signal(to wire.PeerID, payload string) error {
	ctx, cancel := context.WithTimeout(v.tasks.Context(), connectTimeout)
	defer cancel()
	return v.relay(ctx, wire.Contact{ID: to, Browser: true}, &wire.Signal{Payload: payload}, wire.Into(new(*wire.Ack)))
}

// Locate implements [engine.Holders].
func (s swarm) Locate(ctx context.Context, m *wire.RequestChunk) ([]byte, error) {
	var reply *wire.ReplyChunk
	if err := s.ask(ctx, withDeflate(m), wire.Into(&reply)); err != nil {
		return nil, err
	}
	return deflate.Plain(reply.Data, reply.Deflated)
}

// HandOver implements [engine.Holders]. The browser uploads the chunk once, and
// its node makes the copies.
func (s swarm) HandOver(ctx context.Context, m *wire.HandoverChunk, _ bool) {
	if s.nodeInflates() {
		m = s.deflated.Handover(m)
	}
	if allowed := s.platform.Spend(len(m.Data) + len(m.Deflated)); allowed {
		s.tell(ctx, m)
	}
}
