package transfer

import (
	"context"
	"errors"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

var errNowhere = errors.New("no node near the chunk has it")

// A Chunk is one that has been received.
type Chunk struct {
	Data []byte
	// Reply is the message that it came in, which may be compressed.
	Reply *wire.ReplyChunk
}

// Download asks a holder for a run of chunks, and calls each with them in order, unchecked.
func (t *Transfer) Download(ctx context.Context, reader, holder wire.Contact, m *wire.RequestChunk, each func(Chunk) error) error {
	if holder.ID == reader.ID {
		return errNowhere // It has looked in its own store.
	}
	request := *m
	request.Deflate = true // The holder decides which chunks to compress.
	receive := wire.Each(len(m.IDs), func(reply *wire.ReplyChunk) error {
		data, err := deflate.Plain(reply.Data, reply.Deflated)
		if err != nil {
			return err
		}
		return each(Chunk{Data: data, Reply: reply})
	})
	return t.cfg.Client.As(reader).Ask(ctx, holder, &request, receive)
}

// A probe is one node's answer to a request for a single chunk.
type probe struct {
	chunk Chunk
	found bool
}

// Locate returns one verified chunk, from the nodes that placement names or those nearest its CID.
// It asks one node at a time, since each that has the chunk sends it.
func (t *Transfer) Locate(ctx context.Context, reader wire.Contact, m *wire.RequestChunk) (Chunk, error) {
	hedgeDelay := t.cfg.Engine.Site().HedgeDelay()
	for _, keeper := range t.cfg.Placement.Keepers(m.Route, m.Key, walk.Replication) {
		limited, cancel := context.WithTimeout(ctx, hedgeDelay)
		p, _, err := t.probe(limited, reader, keeper, m)
		cancel()
		if err == nil && p.found {
			return p.chunk, nil
		}
	}

	var last probe
	_, err := walk.Walk[probe]{
		Target:     m.IDs[0].CID(),
		Breadth:    walk.SearchBreadth,
		Width:      1,
		HedgeDelay: hedgeDelay,
		Visit: func(ctx context.Context, to wire.Contact) (probe, []wire.Contact, error) {
			return t.probe(ctx, reader, to, m)
		},
		Next: func(p probe) walk.Step {
			last = p
			return walk.StopIf(p.found)
		},
	}.Run(ctx, t.cfg.Walker)
	if err != nil {
		return Chunk{}, err
	}
	if !last.found {
		return Chunk{}, errNowhere
	}
	return last.chunk, nil
}

// probe asks one node for a chunk. One that lacks it names nearer nodes.
func (t *Transfer) probe(ctx context.Context, reader, to wire.Contact, m *wire.RequestChunk) (probe, []wire.Contact, error) {
	var p probe
	err := t.Download(ctx, reader, to, m, func(c Chunk) error {
		p = probe{chunk: c, found: true}
		return m.IDs[0].Verify(c.Data)
	})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		return probe{}, refusal.Nearer, nil
	}
	return p, nil, err
}
