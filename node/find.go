package node

import (
	"context"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// answerRequestFMD gives a browser a listing. If the browser would next ask this node for
// the body's first chunks, they follow at once, which saves it a round trip.
func (s *session) answerRequestFMD(ctx context.Context, m *wire.RequestFMD, reply func(wire.Message) error) error {
	found := s.find(ctx, &m.Want)
	run := s.firstRun(m, found.Listing)
	if run == nil {
		return reply(found)
	}
	// Only with the first chunk in hand is it known that the run will be served.
	begun := false
	err := s.serveChunks(ctx, s.as, run, func(c wire.Message) error {
		if !begun {
			begun = true
			found.Following = len(run.IDs)
			if err := reply(found); err != nil {
				return err
			}
		}
		return reply(c)
	})
	if !begun {
		return reply(found)
	}
	return err
}

// firstRun returns the request for the chunks that are to follow a listing, or nil.
func (s *session) firstRun(m *wire.RequestFMD, l wire.Listing) *wire.RequestChunk {
	if l.FMD == nil || len(l.Body) > 0 {
		return nil
	}
	body := l.FMD.Body
	count := min(m.Chunks, wire.MaxRun, len(body.IDs))
	if count == 0 {
		return nil
	}
	if m.Want.Direct && slices.ContainsFunc(l.Holders, func(c wire.Contact) bool { return c.Browser }) {
		return nil
	}
	own, stored := s.cfg.Store.Peek(l.FMD.Key)
	if !stored || !own.FMD.Body.Equal(body) {
		return nil
	}
	// The listing must not queue behind other uploads: it may name a holder that is less busy.
	if s.upload.Tokens() < float64(body.Len(0)) {
		return nil
	}
	return &wire.RequestChunk{Key: l.FMD.Key, IDs: body.IDs[:count], Deflate: m.Deflate}
}

// find walks the DHT for the browser.
func (s *session) find(ctx context.Context, want *wire.Want) *wire.ReplyFMD {
	ctx, cancel := context.WithTimeout(ctx, s.site().Wait)
	defer cancel()
	var found wire.Listing
	arbiters, _ := s.Find(ctx, want, func(l wire.Listing) bool { // With neither, the origin serves.
		if l.Intact() && s.engine.Sound(l.FMD) {
			found = l
		}
		return found.FMD != nil
	})
	if s.cfg.Looked != nil && len(want.Tried) == 0 {
		s.cfg.Looked(want, found.FMD)
	}
	found.Holders = s.introduce(found.Holders)
	return &wire.ReplyFMD{Listing: found, Nearer: s.introduce(arbiters)}
}
