package node

import (
	"context"
	"errors"

	"github.com/crowdcache/crowdcache/internal/wire"
)

var errNowhere = errors.New("no node near the chunk has it")

// Chunks implements [engine.Holders].
func (s swarm) Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func([]byte) error) error {
	if holder.ID == wire.PeerID(s.self) {
		return errNowhere // The engine has looked in the store.
	}
	left := len(m.IDs)
	return s.ask(ctx, holder, m, func(reply wire.Message) error {
		c, ok := reply.(*wire.ReplyChunk)
		if !ok {
			return errUnexpected
		}
		if err := deliver(c.Data); err != nil {
			return err
		}
		if left--; left == 0 {
			return errDone
		}
		return nil
	})
}

// Locate implements [engine.Holders].
func (s swarm) Locate(ctx context.Context, m *wire.RequestChunk) (found []byte, err error) {
	id := m.IDs[0]
	// It asks one node at a time, since each that has the chunk sends it.
	_, err = walk[[]byte]{
		target: id.CID(), breadth: searchBreadth, width: 1, patience: s.cfg.Site.Patience(),
		visit: func(ctx context.Context, to wire.Contact) (data []byte, nearer []wire.Contact, err error) {
			err = s.Chunks(ctx, to, m, func(got []byte) error {
				data = got
				return id.Verify(got)
			})
			if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
				return nil, refusal.Nearer, nil
			}
			return data, nil, err
		},
		enough: func(data []byte) bool {
			found = data
			return found != nil
		},
	}.run(ctx, s.Node)
	if err == nil && found == nil {
		err = errNowhere
	}
	return found, err
}

// HandOver implements [engine.Holders].
func (s swarm) HandOver(ctx context.Context, m *wire.HandoverChunk) {
	s.toNearest(ctx, m.FMD.Body.IDs[m.Index].CID(), func(ctx context.Context, to wire.Contact) error {
		if to.ID == wire.PeerID(s.self) {
			return nil
		}
		if err := s.upload.WaitN(ctx, len(m.Data)); err != nil {
			return err
		}
		s.uploaded.Add(int64(len(m.Data)))
		return s.tell(ctx, to, m)
	})
}
