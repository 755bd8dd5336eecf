package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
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
	if err == nil {
		n.countMessage(m)
		if err = (&wire.Refusal{Code: wire.Busy}); n.admits(wire.PeerID(from), m) {
			err = n.handle(ctx, wire.Contact{ID: wire.PeerID(from)}, m, reply)
		}
	}
	if err != nil {
		n.cfg.Log.Debug("a request from a peer failed", "peer", from, "error", err)
		_ = reply(wire.RefusalFor(err)) // It fails only if the asker has gone.
	}
}

// handle answers one request, from another peer or from this node itself. A
// [wire.Refusal] that it returns is the last reply.
func (n *Node) handle(ctx context.Context, from wire.Contact, m wire.Message, reply func(wire.Message) error) error {
	switch m := m.(type) {
	case *wire.HandoverFMD:
		return acknowledge(reply, n.list(from, m.Listing))
	case *wire.RequestFMD:
		return reply(n.answerWant(from, &m.Want))
	case *wire.HandoverChunk:
		return acknowledge(reply, n.keep(from, m))
	case *wire.RequestChunk:
		return n.serveChunks(ctx, from, m, reply)
	case *wire.Announce:
		if from.Addrs, from.At = m.Addrs, m.At; !n.table.Announce(bounded(from), m) {
			return &wire.Refusal{Code: wire.Unknown}
		}
		return reply(&wire.Ack{})
	case *wire.Lease:
		return n.arbitrate(ctx, from, m, reply)
	case *wire.Witness:
		return n.witness(ctx, from, m, reply)
	case *wire.Witnesses:
		n.witnesses.add(n.site(), m.Proofs)
		return reply(&wire.Witnesses{Proofs: n.witnesses.all(), Nearer: n.nearer(n.witnessKey(), from.Node())})
	case *wire.WebNodes:
		n.hearOfWebNodes(from.Node(), m.Own, nil)
		return reply(&wire.WebNodes{Own: n.cfg.Web.URL, Others: n.webNodes.urls(true), Nearer: n.nearer(n.webKey(), from.Node())})
	case *wire.Relay:
		return n.relayed(ctx, from.ID, m, reply)
	}
	if from.Browser {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	switch m := m.(type) {
	case *wire.Ping:
		return reply(n.answerPing(from))
	case *wire.Zone:
		return reply(n.answerZone(from, m))
	case *wire.Demand:
		return n.answerDemand(from, m, reply)
	case *wire.Follow:
		return acknowledge(reply, n.answerFollow(from, m))
	case *wire.Holdings:
		return n.answerHoldings(from, m, reply)
	case *wire.Purges:
		return acknowledge(reply, n.answerPurges(m))
	case *wire.RequestPurges:
		return n.answerRequestPurges(ctx, from, m, reply)
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

// countMessage counts a request from another peer, unless it moves chunks.
func (n *Node) countMessage(m wire.Message) {
	if !movesChunks(unwrapped(m)) {
		n.messages.Add(1)
	}
}

// unwrapped returns the request within a relay, or nil if that does not decode.
func unwrapped(m wire.Message) wire.Message {
	if relay, ok := m.(*wire.Relay); ok {
		m, _ = wire.Decode(relay.Message)
	}
	return m
}

func movesChunks(m wire.Message) bool {
	switch m.(type) {
	case *wire.RequestChunk, *wire.HandoverChunk:
		return true
	}
	return false
}

func acknowledge(reply func(wire.Message) error, err error) error {
	if err != nil {
		return err
	}
	return reply(&wire.Ack{})
}

// list checks a listing and puts it in the directory. A peer may name no holder
// but itself, or it could send a crowd to anybody.
func (n *Node) list(from wire.Contact, l wire.Listing) error {
	if n.correctLater(from, l.FMD) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	if !l.Intact() || !n.engine.Sound(l.FMD) {
		if n.forged(l) { // A node checks what its browsers send, and answers for it.
			n.shun(wire.Contact{ID: from.Node()}, errForged)
		}
		return &wire.Refusal{Code: wire.Invalid}
	}
	holders := l.Holders
	l.Holders = nil
	if i := slices.IndexFunc(holders, wire.Is(from.ID)); i >= 0 {
		from.Addrs, from.At = holders[i].Addrs, holders[i].At
		l.Holders = []wire.Contact{bounded(from)}
	}
	if !n.table.Put(l) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	return nil
}

func (n *Node) answerWant(reader wire.Contact, want *wire.Want) *wire.ReplyFMD {
	answer := &wire.ReplyFMD{Listing: n.lookUp(reader.ID, want), Nearer: n.nearer(want.Key.Multihash(), reader.Node())}
	if answer.Listing.FMD == nil {
		answer.Listing, answer.Unlisted = n.ownListing(reader.ID, want)
		answer.Leased = n.table.Leased(want.Key)
	}
	return answer
}

// lookUp returns the directory's listing for a key, with this node among the
// holders if it is one.
func (n *Node) lookUp(reader wire.PeerID, want *wire.Want) wire.Listing {
	l, listed := n.table.Get(reader, want)
	own, offered := n.ownListing(reader, want)
	if offered && listed && own.FMD.Body.Equal(l.FMD.Body) && !slices.ContainsFunc(l.Holders, wire.Is(wire.PeerID(n.self))) {
		l.Holders = directory.Shortlist(append(l.Holders, own.Holders...))
	}
	return l
}

// ownListing lists what this node holds itself. So that can be found through it
// even when the nodes that listed it are gone.
func (n *Node) ownListing(reader wire.PeerID, want *wire.Want) (wire.Listing, bool) {
	if reader == wire.PeerID(n.self) {
		return wire.Listing{}, false
	}
	if l, ok := want.Narrow(n.own().asHolder(wire.Listing{FMD: n.engine.Offer(want.Key)})); ok {
		return l, true
	}
	return wire.Listing{}, false
}

func (n *Node) serveChunks(ctx context.Context, reader wire.Contact, m *wire.RequestChunk, reply func(wire.Message) error) error {
	err := n.engine.Serve(reader.ID, m, func(f *fmd.FMD, i int, data []byte) error {
		return n.pass(ctx, n.deflated.Reply(m, f, i, data), m.Replica && !reader.Browser, reply)
	})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok && len(m.IDs) == 1 {
		refusal.Nearer = n.nearer(m.IDs[0].CID(), reader.Node())
	}
	// This node's own browsers were counted when they looked the key up.
	if err == nil && m.First == 0 && reader.Node() != wire.PeerID(n.self) {
		n.replicating.Served(time.Now(), m.Key)
	}
	return err
}

func (n *Node) arbitrate(ctx context.Context, from wire.Contact, m *wire.Lease, reply func(wire.Message) error) error {
	switch m.Action {
	case wire.Take, wire.Await:
		ruling := n.table.Lease(ctx, from.ID, &m.Want, m.Action == wire.Await)
		err := reply(ruling)
		if err != nil && !errors.Is(err, wire.ErrDone) && ruling.Ruling == wire.Granted {
			n.table.Release(from.ID, m.Want.Key, false) // The waiter has left; let the next one have it.
		}
		return err
	case wire.Release, wire.Pass:
		// If the listing is refused, waiting for another would be as vain, unless it was purged.
		refused := m.Listing.FMD != nil && n.list(from, m.Listing) != nil && !n.purging.Covers(m.Listing.FMD)
		n.table.Release(from.ID, m.Want.Key, m.Action == wire.Pass || refused)
		return reply(&wire.ReplyLease{})
	}
	return &wire.Refusal{Code: wire.Unsupported}
}
