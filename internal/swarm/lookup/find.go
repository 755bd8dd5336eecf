package lookup

import (
	"context"
	"maps"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

// Find looks for a key's listing until accept takes one. If none is taken it returns the key's
// arbiters, the nearest first.
func (l *Lookup) Find(ctx context.Context, reader wire.Contact, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	l.doubtLastSource(reader, want)
	l.cfg.Placement.LookingUp(reader, want)
	s := &search{lookup: l, reader: reader, want: want, accept: accept}

	// First, what is known without asking.
	if slices.ContainsFunc(l.known(reader, want), s.offer) {
		return nil, nil
	}
	if !l.usesDHT() {
		l.cfg.Search(ctx, want, func(found wire.Listing) bool { return s.offer(answerOf(l.cfg.Self.Bare(), found)) })
		return nil, nil
	}
	step := s.consider(answer{from: l.cfg.Self.Bare(), ReplyFMD: l.cfg.Directory.Answer(reader, want)})
	if step == walk.Stop {
		return nil, nil
	}

	// Then a replica nearby, and then the DHT.
	if s.tryReplica(ctx) {
		return nil, nil
	}
	arbiters, err := s.walk(ctx, step)
	if len(arbiters) == 0 {
		return nil, err
	}
	if slices.ContainsFunc(s.fallbacks, s.offer) {
		return nil, nil
	}
	return arbiters, err
}

// doubtLastSource acts on a reader's return: the holders that it was last given were no good.
func (l *Lookup) doubtLastSource(reader wire.Contact, want *wire.Want) {
	if len(want.Tried) == 0 || reader.Browser {
		return
	}
	last, ok := l.trails.Get(holding{reader.ID, want.Key})
	if ok && last.source.ID != reader.ID {
		l.cfg.Reputation.Doubt(last.source.ID)
	}
}

// An answer is one node's reply on a search for a key.
type answer struct {
	from wire.Contact
	*wire.ReplyFMD
}

func answerOf(from wire.Contact, l wire.Listing) answer {
	return answer{from: from, ReplyFMD: &wire.ReplyFMD{Listing: l}}
}

// A search is one call of Find.
type search struct {
	lookup *Lookup
	reader wire.Contact
	want   *wire.Want
	accept func(wire.Listing) bool

	// passed is the nearest node so far that had no listing.
	passed wire.Contact
	// fallbacks have listings that are no reason to stop, if there are better.
	fallbacks []answer
}

// walk asks ever nearer nodes. first is what this node's own answer called for.
func (s *search) walk(ctx context.Context, first walk.Step) ([]wire.Contact, error) {
	breadth := walk.SearchBreadth
	if first == walk.Narrow {
		breadth = walk.Replication
	}
	request := s.request()
	return walk.Walk[answer]{
		Target:     s.want.Key.Multihash(),
		Breadth:    breadth,
		Width:      routing.Concurrency,
		HedgeDelay: s.lookup.cfg.Engine.Site().HedgeDelay(),
		Visit: func(ctx context.Context, to wire.Contact) (answer, []wire.Contact, error) {
			a, err := s.ask(ctx, to, request)
			if err != nil {
				return answer{}, nil, err
			}
			return a, a.Nearer, nil
		},
		Next: s.consider,
	}.Run(ctx, s.lookup.cfg.Walker)
}

// request copies the want, as a visit may outlive the search.
func (s *search) request() *wire.RequestFMD {
	m := &wire.RequestFMD{Want: *s.want}
	m.Want.Route, m.Want.Direct = 0, false // These are for the reader's own node.
	return m
}

func (s *search) ask(ctx context.Context, to wire.Contact, m *wire.RequestFMD) (answer, error) {
	reply, err := rpc.Call[*wire.ReplyFMD](ctx, s.lookup.cfg.Client.As(s.reader), to, m)
	return answer{from: to, ReplyFMD: reply}, err
}

// consider takes one node's answer, and says how the walk goes on.
func (s *search) consider(a answer) walk.Step {
	if a.Listing.FMD == nil {
		s.notePassed(a.from)
		if a.Leased { // Somebody is fetching, so only the arbiters are left to find.
			return walk.Narrow
		}
		return walk.Continue
	}
	if s.isLastResort(a) {
		s.fallbacks = append(s.fallbacks, a)
		return walk.Continue
	}
	if !s.offer(a) {
		return walk.Continue
	}

	t := trail{source: a.from, passed: s.passed}
	// A full listing needs no more holders than come its way.
	if len(a.Listing.Holders) < wire.MaxContacts {
		t.homes = s.lookup.homes(a, s.want.Key)
	}
	s.leave(t)
	return walk.Stop
}

func (s *search) notePassed(node wire.Contact) {
	if node.ID == s.lookup.cfg.Self.ID() {
		return
	}
	if s.passed.ID == "" || contact.Closer(node, s.passed, s.want.Key) {
		s.passed = node
	}
}

func (s *search) leave(t trail) {
	s.lookup.trails.Put(holding{s.reader.ID, s.want.Key}, t, trailLifetime)
}

// isLastResort reports whether a nearer node is likely to have a better listing.
func (s *search) isLastResort(a answer) bool {
	if a.Unlisted || s.lookup.cfg.Reputation.Doubted(a.from.ID) {
		return true
	}
	l := a.Listing
	leadsNowhere := len(l.Holders) == 0 && len(l.Body) == 0 && l.FMD.Body.Length > 0
	return leadsNowhere && len(s.lookup.homes(a, s.want.Key)) == 0
}

// offer passes a listing to the reader, and reports whether it was taken.
func (s *search) offer(a answer) bool {
	// A node that ignores what the reader has tried must not end its walk.
	l, isNews := s.want.Narrow(a.Listing)
	if isNews {
		l.Holders = s.lookup.firstChoices(s.reader, s.want, l)
		if s.accept(l) {
			s.lookup.cfg.Placement.Found(s.reader, s.want, l.Holders)
			return true
		}
	}
	s.lookup.blame(a, s.want)
	return false
}

// blame acts on a listing that a node gave, and that the reader did not take.
func (l *Lookup) blame(a answer, want *wire.Want) {
	if a.from.ID == l.cfg.Self.ID() {
		return
	}
	f := a.Listing.FMD
	unasked := !slices.Contains(want.Forms.Keys(want.Key), f.Key) || (!f.Signed() && !want.Unsigned)
	if unasked || reputation.Forged(l.cfg.Engine.Site(), a.Listing) {
		l.cfg.Reputation.Lied(a.from, reputation.ErrForged)
		return
	}
	purged := l.cfg.Purges.CorrectLater(a.from, f)
	isStale := !want.Stale && !f.Fresh(time.Now())
	if !purged && (isStale || !l.cfg.Engine.Listable(f)) {
		l.cfg.Reputation.Doubt(a.from.ID)
	}
}

// homes returns the nodes nearest a key as one node's answer shows them, or none if
// that node is not among them.
func (l *Lookup) homes(a answer, key digest.Key) []wire.Contact {
	source := contact.NodeID(a.from)
	known := map[peer.ID]wire.Contact{source: a.from}
	for _, c := range contact.First(a.Nearer) {
		if !c.Browser && contact.NodeID(c) != source {
			known[contact.NodeID(c)] = c
		}
	}
	if self := l.cfg.Self; self.Routes() {
		known[peer.ID(self.ID())] = self.Bare()
	}

	ids := kbucket.SortClosestPeers(slices.Collect(maps.Keys(known)), kbucket.ConvertKey(string(key.Multihash())))
	ids = ids[:min(len(ids), walk.Replication)]
	if !slices.Contains(ids, source) {
		return nil
	}
	homes := make([]wire.Contact, len(ids))
	for i, id := range ids {
		homes[i] = known[id]
	}
	return homes
}
