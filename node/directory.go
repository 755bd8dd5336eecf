package node

import (
	"context"
	"slices"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Find implements [engine.Directory].
func (s swarm) Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	var (
		t trail
		// fallbacks are listings that are no reason to stop, if there are better.
		fallbacks []answer
		breadth   = searchBreadth
	)
	// The reader is back, so the holders that it was last given are no good.
	if last, ok := s.trails.Get(holding{s.as.ID, want.Key}); ok && len(want.Tried) > 0 && !s.as.Browser && last.source.ID != s.as.ID {
		s.doubted.Put(last.source.ID, struct{}{}, doubtTime)
	}
	if len(want.Tried) > 0 && !s.as.Browser {
		s.checkMembers(want.Tried)
	}
	take := func(a answer) bool {
		// A node that ignores what the reader has tried must not end its walk.
		narrowed, news := want.Narrow(a.Listing)
		if news {
			narrowed.Holders = s.nearby(want, narrowed)
		}
		if news && accept(narrowed) {
			s.countDemand(want, narrowed.Holders)
			return true
		}
		s.judge(a, want)
		return false
	}
	if want.Route != 0 {
		s.grouping.lookedUp(want.Key)
	}
	if slices.ContainsFunc(s.atHand(want), take) {
		return nil, nil
	}
	if s.cfg.Search != nil {
		s.cfg.Search(ctx, want, func(l wire.Listing) bool { return take(answer{s.own().as, &wire.ReplyFMD{Listing: l}}) })
		return nil, nil
	}

	enough := func(a answer) bool {
		switch l := a.Listing; {
		case l.FMD == nil:
			if a.Leased { // Somebody is fetching, so only the arbiters are left to find.
				breadth = replicas
			}
			if a.from.ID != s.own().as.ID && (t.passed == nil || closer(a.from, *t.passed, want.Key)) {
				t.passed = &a.from
			}
		case a.Unlisted, s.doubted.Has(a.from.ID), len(l.Holders) == 0 && len(l.Body) == 0 && l.FMD.Body.Length > 0 && s.homes(a, want.Key) == nil:
			fallbacks = append(fallbacks, a)
		case take(a):
			// A full listing needs no more holders than come its way.
			if t.source = a.from; len(l.Holders) < wire.MaxContacts {
				t.homes = s.homes(a, want.Key)
			}
			s.trails.Put(holding{s.as.ID, want.Key}, t, trailLifetime)
			return true
		}
		return false
	}
	if own := s.answerWant(s.as, want); enough(answer{s.own().as, own}) {
		return nil, nil
	}

	m := &wire.RequestFMD{Want: *want}
	m.Want.Route, m.Want.Direct = 0, false // These are for the reader's own node.
	if a, ok := s.askReplica(ctx, m); ok && take(a) {
		s.trails.Put(holding{s.as.ID, want.Key}, trail{source: a.from}, trailLifetime)
		return nil, nil
	}

	arbiters, err := walk[answer]{
		target: want.Key.Multihash(), breadth: &breadth, width: walkWidth, patience: s.site().Patience(),
		visit: func(ctx context.Context, to wire.Contact) (answer, []wire.Contact, error) {
			reply, err := call[*wire.ReplyFMD](ctx, s, to, m)
			if err != nil {
				return answer{}, nil, err
			}
			return answer{to, reply}, reply.Nearer, nil
		},
		enough: enough,
	}.run(ctx, s.Node)
	if len(arbiters) > 0 && slices.ContainsFunc(fallbacks, take) {
		return nil, nil
	}
	return arbiters, err
}

// An answer is one node's reply on a walk for a key.
type answer struct {
	from wire.Contact
	*wire.ReplyFMD
}

// Lease implements [engine.Directory].
func (s swarm) Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	m = &wire.Lease{Want: m.Want, Action: m.Action, Listing: s.asHolder(m.Listing)}
	reply, err := call[*wire.ReplyLease](ctx, s, arbiter, m)
	if err == nil && s.correct(ctx, arbiter, reply.Listing.FMD) { // Or it would give no lease, and all would go to the origin.
		reply, err = call[*wire.ReplyLease](ctx, s, arbiter, m)
	}
	if err == nil && reply.Ruling == wire.Listed && reply.Waiting >= wire.MaxContacts {
		// The arbiter's other waiters need holders at once.
		s.trails.Put(holding{s.as.ID, m.Want.Key}, trail{source: arbiter}, trailLifetime)
	}
	return reply, err
}

// tell sends a request whose only answer is yes or no.
func (s swarm) tell(ctx context.Context, to wire.Contact, m wire.Message) error {
	ctx, cancel := context.WithTimeout(ctx, frameTimeout)
	defer cancel()
	_, err := call[*wire.Ack](ctx, s, to, m)
	return err
}

// nearest returns the nodes nearest to a target. This node may be one of them.
func (n *Node) nearest(ctx context.Context, target []byte) []wire.Contact {
	if n.cfg.Search != nil {
		return nil
	}
	// No caller waits for this walk, so it can afford to wait for slow nodes.
	nearest, _ := walk[struct{}]{
		target: target, breadth: new(replicas), width: walkWidth, patience: n.site().Wait,
		visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			nearer, err := n.findNode(ctx, to, target)
			return struct{}{}, nearer, err
		},
	}.run(ctx, n)
	return nearest
}

// findNode sends kad-dht's own FIND_NODE.
func (n *Node) findNode(ctx context.Context, to wire.Contact, target []byte) (nearer []wire.Contact, err error) {
	info, err := addrInfo(to)
	if err != nil {
		return nil, err
	}
	n.cfg.Host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	reply, err := n.dht.MessageSender().SendRequest(ctx, info.ID, pb.NewMessage(pb.Message_FIND_NODE, target, 0))
	if err != nil {
		return nil, n.failed(ctx, info.ID, err)
	}
	closer := reply.GetCloserPeers()
	for _, p := range pb.PBPeersToPeerInfos(closer[:min(len(closer), wire.MaxContacts)]) {
		nearer = append(nearer, contact(*p))
	}
	return nearer, nil
}
