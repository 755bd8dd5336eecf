package browsers

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// handleRequestFMD gives a browser a listing. If the browser would next ask this node for
// the body's first chunks, they follow at once, which saves it a round trip.
func (s *session) handleRequestFMD(ctx context.Context, m *wire.RequestFMD, reply rpc.Reply) error {
	if !s.hub.shedder.Allow(lookupCost) {
		return &wire.Refusal{Code: wire.Busy}
	}
	found := s.find(ctx, &m.Want)
	run, follows := s.firstRun(m, found.Listing)
	if !follows {
		return reply(found)
	}
	// Only with the first chunk in hand is it known that the run will be served.
	begun := false
	err := s.cfg.Transfer.Serve(ctx, s.browser, run, func(c wire.Message) error {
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

// find looks a key up for the browser.
func (s *session) find(ctx context.Context, want *wire.Want) *wire.ReplyFMD {
	ctx, cancel := context.WithTimeout(ctx, s.cfg.Engine.Site().Wait)
	defer cancel()
	var found wire.Listing
	accept := func(l wire.Listing) bool {
		if !s.valid(l) || !want.Stale && !l.FMD.Fresh(time.Now()) {
			return false
		}
		found = l
		return true
	}
	arbiters, _ := s.cfg.Lookup.Find(ctx, s.browser, want, accept) // With neither, the origin serves.
	if len(want.Tried) == 0 {
		s.cfg.Looked(want, found.FMD)
	}
	s.cfg.Witnesses.NoteLookup(want.Route, found.FMD)
	found.Holders = s.withoutAddrs(found.Holders)
	return &wire.ReplyFMD{
		Listing: found,
		Nearer:  s.withoutAddrs(arbiters),
		Instead: found.FMD == nil && s.cfg.Witnesses.Expects(want.Route),
	}
}

// firstRun returns the request for the chunks that are to follow a listing, if any are.
func (s *session) firstRun(m *wire.RequestFMD, l wire.Listing) (*wire.RequestChunk, bool) {
	if l.FMD == nil || len(l.Body) > 0 {
		return nil, false
	}
	body := l.FMD.Body
	count := min(m.Chunks, wire.MaxRun, len(body.IDs))
	if count == 0 {
		return nil, false
	}
	if m.Want.Direct && slices.ContainsFunc(l.Holders, func(c wire.Contact) bool { return c.Browser }) {
		return nil, false
	}
	own, stored := s.cfg.Store.Peek(l.FMD.Key)
	if !stored || !own.FMD.Body.Equal(body) {
		return nil, false
	}
	// The listing must not queue behind other uploads: it may name a holder that is less busy.
	if !s.cfg.Upload.Ready(body.Len(0)) {
		return nil, false
	}
	return &wire.RequestChunk{Key: l.FMD.Key, IDs: body.IDs[:count], Deflate: m.Deflate}, true
}

// handleRequestChunk gives a browser one chunk, from this node's store or by its CID.
func (s *session) handleRequestChunk(ctx context.Context, m *wire.RequestChunk, reply rpc.Reply) error {
	if len(m.IDs) != 1 {
		return &wire.Refusal{Code: wire.Invalid}
	}
	err := s.cfg.Transfer.Serve(ctx, s.browser, m, reply)
	if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Code != wire.Unknown {
		return err
	}
	found, err := s.cfg.Transfer.Locate(ctx, s.browser, m)
	if err != nil {
		return &wire.Refusal{Code: wire.Unknown}
	}
	if m.Deflate {
		return s.cfg.Upload.Send(ctx, found.Reply, reply)
	}
	return s.cfg.Upload.Send(ctx, &wire.ReplyChunk{Data: found.Data}, reply)
}
