package purges

import (
	"context"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

const (
	// catchUpFanout is how many nodes are asked for missed purges at a time.
	catchUpFanout = 2
	// purgeSize is about what a purge takes to send, in bytes.
	purgeSize = 144
)

// Correct tells a node of the purge that covers an FMD which it has given. It reports
// whether there is one, and the node has been told.
func (s *Spreader) Correct(ctx context.Context, to wire.Contact, f *fmd.FMD) bool {
	p, covered := s.cfg.Book.Covering(f)
	if !covered {
		return false
	}
	err := s.send(ctx, wire.Contact{ID: to.Node()}, &wire.Purges{Purges: []wire.Purge{p}})
	return err == nil
}

// CorrectLater is Correct without the wait. It reports whether the FMD is purged.
func (s *Spreader) CorrectLater(to wire.Contact, f *fmd.FMD) bool {
	if !s.cfg.Book.Covers(f) {
		return false
	}
	if s.corrections.Allow() {
		s.cfg.Tasks.Go(func(ctx context.Context) { s.Correct(ctx, to, f) })
	}
	return true
}

// CatchUp asks a few nodes for the purges that this one lacks.
func (s *Spreader) CatchUp(ctx context.Context) {
	defer s.cfg.Engine.CaughtUp()
	if len(s.cfg.Engine.Site().Keys) == 0 { // Nobody can have purged.
		return
	}
	ctx, cancel := context.WithTimeout(ctx, rpc.FrameTimeout)
	defer cancel()

	var since int64
	if !s.cfg.Self.Listens() { // It lists nothing for others, so only its own copies matter.
		since = s.cfg.Engine.Unswept().UnixMilli()
	}
	m := s.cfg.Book.Request(since)
	m.Follow = !s.cfg.Self.Routes()
	s.cfg.Client.Each(s.cfg.Routing.Sample(catchUpFanout), func(to wire.Contact) error {
		return s.cfg.Client.Ask(ctx, to, m, wire.Each(purge.Capacity/wire.MaxPurges, s.receivePage))
	})
}

func (s *Spreader) receivePage(page *wire.Purges) error {
	valid := s.add(page.Purges)
	if !valid {
		s.cfg.Warn("another node has a purge that this one cannot take; compare their site files and clocks")
	}
	if !page.More {
		return wire.ErrDone
	}
	return nil
}

// HandleRequest sends a node, or one of this node's own browsers, the purges that it lacks.
func (s *Spreader) HandleRequest(ctx context.Context, from wire.Contact, m *wire.RequestPurges, reply rpc.Reply) error {
	if !s.requests.Allow(from.ID) {
		return &wire.Refusal{Code: wire.Busy}
	}
	if m.Follow && !from.Browser {
		s.subscribers.Put(contact.NodeID(from), struct{}{}, wire.HolderLifetime)
	}
	pages := s.cfg.Book.Answer(m)
	if from.Browser {
		pages = pages[:1]
	}
	for _, page := range pages {
		if err := s.sendPage(ctx, page, reply); err != nil {
			return err
		}
	}
	return nil
}

func (s *Spreader) sendPage(ctx context.Context, page *wire.Purges, reply rpc.Reply) error {
	if len(page.Purges) == 0 {
		return reply(page)
	}
	if !s.cfg.Upload.WaitReply(ctx, len(page.Purges)*purgeSize) {
		return &wire.Refusal{Code: wire.Busy}
	}
	return reply(page)
}
