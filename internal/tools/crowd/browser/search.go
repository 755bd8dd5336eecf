package browser

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// headChunks are asked of a neighbour with an FMD, and maxAsked neighbours are asked.
const headChunks, maxAsked = 8, 4

// A reception is a listing that is arriving, with the chunks that follow it.
type reception struct {
	whole
	holders, arbiters []wire.Contact
	due               int
}

// take checks the next reply, and reports whether it was the listing's last.
func (r *reception) take(b *Browser, reply wire.Message, fromPeer bool) (done bool, err error) {
	switch reply := reply.(type) {
	case *wire.ReplyFMD:
		*r = reception{holders: reply.Listing.Holders, arbiters: reply.Nearer, due: reply.Following}
		err = r.takeListing(b, reply.Listing)
	case *wire.ReplyChunk:
		r.due--
		err = r.takeChunk(b, reply, fromPeer)
	default:
		err = wire.ErrUnexpected
	}
	return err == nil && r.due == 0, err
}

func (r *reception) takeListing(b *Browser, l wire.Listing) (err error) {
	if l.FMD == nil {
		return nil
	}
	r.fmd, err = b.world.checker.fmd(b.site, l.FMD)
	if err != nil || len(l.Body) == 0 {
		return err
	}
	return r.takeChunk(b, &wire.ReplyChunk{Data: l.Body}, false)
}

func (r *reception) takeChunk(b *Browser, reply *wire.ReplyChunk, fromPeer bool) error {
	if r.fmd == nil || r.complete() {
		return errCorrupt
	}
	data, err := b.world.checker.chunk(r.fmd, len(r.chunks), reply)
	if err != nil {
		return err
	}
	r.chunks = append(r.chunks, data)
	if fromPeer {
		b.world.FromPeers.Add(int64(reply.Size()))
	}
	return nil
}

func (r *reception) complete() bool { return len(r.chunks) == len(r.fmd.Body.IDs) }

// receiver takes the replies to a RequestFMD.
func (r *reception) receiver(b *Browser, fromPeer bool) wire.Receiver {
	return func(reply wire.Message) error {
		done, err := r.take(b, reply, fromPeer)
		if done {
			return wire.ErrDone
		}
		return err
	}
}

// amongNeighbours returns the first fresh FMD that a neighbour has, or nil. One of them is asked for chunks too.
func (b *Browser) amongNeighbours(ctx context.Context, key digest.Key, chunks int) *reception {
	asked := b.neighbours.open()
	asked = asked[:min(len(asked), maxAsked)]
	answers := make([]chan *reception, len(asked))
	for i, c := range asked {
		answers[i] = make(chan *reception, 1)
		m := &wire.RequestFMD{Want: wire.Want{Key: key}, Deflate: true}
		if i == 0 {
			m.Chunks = chunks
		}
		b.tasks.Go(func(context.Context) { answers[i] <- b.askNeighbour(ctx, c, m) })
	}
	for _, answer := range answers {
		if found := <-answer; found != nil {
			return found
		}
	}
	return nil
}

func (b *Browser) askNeighbour(ctx context.Context, c *channel, m *wire.RequestFMD) *reception {
	found := new(reception)
	err := c.peer.ask(ctx, m, b.site.Wait/4, found.receiver(b, true))
	if err != nil {
		b.neighbours.blame(c.id, err)
		return nil
	}
	if found.fmd == nil || !found.fmd.Fresh(time.Now()) {
		return nil
	}
	found.holders = []wire.Contact{{ID: c.id, Browser: true}}
	return found
}

// atNode has the node walk the DHT. The result has an FMD, or else the arbiters.
func (b *Browser) atNode(ctx context.Context, key digest.Key, chunks int) (*reception, error) {
	found := new(reception)
	m := &wire.RequestFMD{Want: wire.Want{Key: key, Direct: b.traits.Consents && b.hasTab()}, Chunks: chunks, Deflate: true}
	return found, b.node.ask(ctx, m, b.site.Wait, found.receiver(b, false))
}

// download gets the chunks that a listing lacks, and reports whether it could. It asks neighbours
// first, then other browsers, then nodes, and last of all browsers by way of the nodes.
func (b *Browser) download(ctx context.Context, r *reception) bool {
	patience := b.site.Wait / 4
	dialUntil := time.Now().Add(patience)
	open := b.neighbours.open()
	rank := func(holder wire.Contact) int {
		if slices.ContainsFunc(open, func(c *channel) bool { return c.id == holder.ID }) {
			return 0
		}
		if holder.Browser {
			return 1
		}
		return 2
	}
	slices.SortStableFunc(r.holders, func(a, b wire.Contact) int { return rank(a) - rank(b) })

	var unreached []wire.Contact
	for _, holder := range r.holders {
		switch {
		case r.complete():
			return true
		case !holder.Browser:
			b.readRelayed(ctx, r, holder)
		case rank(holder) > 0 && time.Now().After(dialUntil):
			unreached = append(unreached, holder)
		default:
			if reached := b.readDirect(ctx, r, holder.ID, time.Until(dialUntil)); !reached {
				unreached = append(unreached, holder)
			}
		}
	}
	for _, holder := range unreached {
		b.readRelayed(ctx, r, holder)
	}
	return r.complete()
}

func (b *Browser) readDirect(ctx context.Context, r *reception, id wire.PeerID, limit time.Duration) (reached bool) {
	p, reached := b.neighbours.reach(ctx, id, limit)
	if reached {
		err := r.read(b, true, func(m wire.Message, receive wire.Receiver) error { return p.ask(ctx, m, b.site.Wait/4, receive) })
		b.neighbours.blame(id, err)
	}
	return reached
}

func (b *Browser) readRelayed(ctx context.Context, r *reception, holder wire.Contact) {
	// The next holder is asked for whatever this one fails to send.
	_ = r.read(b, false, func(m wire.Message, receive wire.Receiver) error {
		return b.node.ask(ctx, relay(holder, m), b.site.Wait/2, receive)
	})
}

// read asks one holder for the rest of the chunks.
func (r *reception) read(b *Browser, fromPeer bool, ask func(wire.Message, wire.Receiver) error) error {
	for !r.complete() {
		ids := r.fmd.Body.IDs[len(r.chunks):]
		ids = ids[:min(len(ids), wire.MaxRun)]
		m := &wire.RequestChunk{Key: r.fmd.Key, First: len(r.chunks), IDs: ids, Deflate: true}
		take := func(reply *wire.ReplyChunk) error { return r.takeChunk(b, reply, fromPeer) }
		if err := ask(m, wire.Each(len(ids), take)); err != nil {
			return err
		}
	}
	return nil
}
