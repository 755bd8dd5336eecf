package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/codec"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// frameTimeout is how long another peer may take to send or take one message.
const frameTimeout = 30 * time.Second

func (n *Node) serveStream(s network.Stream) {
	defer s.Close()
	if !n.tasks.Enter() {
		return
	}
	defer n.tasks.Leave()
	ctx, from := n.tasks.Context(), s.Conn().RemotePeer()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	n.heardFrom(from)

	reply := func(m wire.Message) error {
		_ = s.SetWriteDeadline(time.Now().Add(frameTimeout)) // It fails only on a dead stream.
		return wire.Write(s, m)
	}
	_ = s.SetReadDeadline(time.Now().Add(frameTimeout))
	m, err := wire.Read(s)
	switch {
	case errors.Is(err, wire.ErrUnknownType):
		err = &wire.Refusal{Code: wire.Unsupported}
	case errors.Is(err, wire.ErrTooLong), errors.Is(err, codec.ErrMalformed):
		err = &wire.Refusal{Code: wire.Invalid}
	case err == nil:
		err = n.handle(ctx, from, m, reply)
	}
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		err = reply(refusal)
	}
	if err != nil {
		n.cfg.Log.Debug("a request from a peer failed", "peer", from, "error", err)
	}
}

// handle answers one request, from another peer or from this node itself. A
// [wire.Refusal] that it returns is the last reply.
func (n *Node) handle(ctx context.Context, from peer.ID, m wire.Message, reply func(wire.Message) error) error {
	ack := func(err error) error {
		if err != nil {
			return err
		}
		return reply(&wire.Ack{})
	}
	switch m := m.(type) {
	case *wire.HandoverFMD:
		return ack(n.list(from, m.Listing))
	case *wire.RequestFMD:
		return reply(&wire.ReplyFMD{Listing: n.lookUp(from, &m.Want), Nearer: n.nearer(m.Want.Key.Multihash(), from)})
	case *wire.HandoverChunk:
		return ack(n.engine.Keep(m))
	case *wire.RequestChunk:
		return n.serveChunks(ctx, from, m, reply)
	case *wire.Announce:
		if !n.table.Announce(bounded(wire.Contact{ID: wire.PeerID(from), Addrs: m.Addrs}), m) {
			return &wire.Refusal{Code: wire.Unknown}
		}
		return ack(nil)
	case *wire.Lease:
		return n.arbitrate(ctx, from, m, reply)
	case *wire.Witness:
		return n.witness(ctx, m, reply)
	case *wire.Witnesses:
		n.witnesses.add(n.cfg.Site, m.Proofs)
		return reply(&wire.Witnesses{Proofs: n.witnesses.all(), Nearer: n.nearer(n.witnessKey(), from)})
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

// list checks a listing and puts it in the directory. A peer may name no holder
// but itself, or it could send a crowd to anybody.
func (n *Node) list(from peer.ID, l wire.Listing) error {
	if !l.Intact() || !n.engine.Sound(l.FMD) {
		return &wire.Refusal{Code: wire.Invalid}
	}
	holders := l.Holders
	l.Holders = nil
	if i := slices.IndexFunc(holders, func(c wire.Contact) bool { return c.ID == wire.PeerID(from) }); i >= 0 {
		l.Holders = []wire.Contact{bounded(holders[i])}
	}
	if !n.table.Put(l) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	return nil
}

// lookUp returns the directory's listing for a key, with this node among the
// holders if it is one. So what it holds can be found through it even when the
// nodes that listed that are gone.
func (n *Node) lookUp(reader peer.ID, want *wire.Want) wire.Listing {
	l, listed := n.table.Get(wire.PeerID(reader), want)
	if reader == n.self {
		return l
	}
	own, offered := want.Narrow(n.asHolder(wire.Listing{FMD: n.engine.Offer(want.Key)}))
	isSelf := func(c wire.Contact) bool { return c.ID == wire.PeerID(n.self) }
	switch {
	case offered && !listed:
		return own
	case offered && len(l.Holders) < wire.MaxContacts && own.FMD.Body.Equal(l.FMD.Body) && !slices.ContainsFunc(l.Holders, isSelf):
		l.Holders = append(l.Holders, own.Holders...)
	}
	return l
}

func (n *Node) serveChunks(ctx context.Context, reader peer.ID, m *wire.RequestChunk, reply func(wire.Message) error) error {
	err := n.engine.Serve(wire.PeerID(reader), m, func(data []byte) error {
		return n.metered(ctx, len(data), func() error { return reply(&wire.ReplyChunk{Data: data}) })
	})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && len(m.IDs) == 1 {
		refusal.Nearer = n.nearer(m.IDs[0].CID(), reader)
	}
	return err
}

// metered sends a chunk within the upload limit. It refuses at once if the limit
// would hold the chunk for longer than a reader waits.
func (n *Node) metered(ctx context.Context, size int, send func() error) error {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.Site.Wait)
	defer cancel()
	if n.upload.WaitN(ctx, size) != nil {
		return &wire.Refusal{Code: wire.Busy}
	}
	n.uploaded.Add(int64(size))
	return send()
}

func (n *Node) arbitrate(ctx context.Context, from peer.ID, m *wire.Lease, reply func(wire.Message) error) error {
	release := func(key digest.Key, pass bool) { n.table.Release(wire.PeerID(from), key, pass) }
	switch m.Action {
	case wire.Take, wire.Await:
		ruling := n.table.Lease(ctx, wire.PeerID(from), &m.Want, m.Action == wire.Await)
		err := reply(ruling)
		if err != nil && !errors.Is(err, errDone) && ruling.Ruling == wire.Granted {
			release(m.Want.Key, false) // The waiter has left; let the next one have it.
		}
		return err
	case wire.Release, wire.Pass:
		// If the listing is refused, waiting for another would be as vain.
		refused := m.Listing.FMD != nil && n.list(from, m.Listing) != nil
		release(m.Want.Key, m.Action == wire.Pass || refused)
		return reply(&wire.ReplyLease{})
	}
	return &wire.Refusal{Code: wire.Unsupported}
}
