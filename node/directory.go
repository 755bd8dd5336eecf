package node

import (
	"context"
	"errors"
	"slices"
	"sync"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// Find implements [engine.Directory].
func (s swarm) Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	// A node that ignores what the reader has tried must not end its walk.
	enough := func(l wire.Listing) bool {
		narrowed, news := want.Narrow(l)
		return news && accept(narrowed)
	}
	if enough(s.lookUp(s.as.ID, want)) {
		return nil, nil
	}
	var unlisted []wire.Listing
	if own, ok := s.ownListing(s.as.ID, want); ok {
		unlisted = append(unlisted, own)
	}
	m := &wire.RequestFMD{Want: *want}
	arbiters, err := walk[*wire.ReplyFMD]{
		target: want.Key.Multihash(), breadth: searchBreadth, width: walkWidth, patience: s.cfg.Site.Patience(),
		visit: func(ctx context.Context, to wire.Contact) (*wire.ReplyFMD, []wire.Contact, error) {
			reply, err := call[*wire.ReplyFMD](ctx, s, to, m)
			if err != nil {
				return nil, nil, err
			}
			return reply, reply.Nearer, nil
		},
		enough: func(reply *wire.ReplyFMD) bool {
			if reply.Unlisted {
				unlisted = append(unlisted, reply.Listing)
			}
			return !reply.Unlisted && enough(reply.Listing)
		},
	}.run(ctx, s.Node)
	if len(arbiters) > 0 && slices.ContainsFunc(unlisted, enough) {
		return nil, nil
	}
	return arbiters, err
}

// Lease implements [engine.Directory].
func (s swarm) Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	return call[*wire.ReplyLease](ctx, s, arbiter, &wire.Lease{Want: m.Want, Action: m.Action, Listing: s.asHolder(m.Listing)})
}

// Publish implements [engine.Directory].
func (s swarm) Publish(ctx context.Context, l wire.Listing) {
	m := &wire.HandoverFMD{Listing: s.asHolder(l)}
	s.toNearest(ctx, l.FMD.Key.Multihash(), func(ctx context.Context, to wire.Contact) error {
		return s.tell(ctx, to, m)
	})
}

// Announce implements [engine.Directory].
func (s swarm) Announce(ctx context.Context, l wire.Listing) {
	if !s.server {
		return
	}
	m := s.announcement(l.FMD)
	s.toNearest(ctx, l.FMD.Key.Multihash(), func(ctx context.Context, to wire.Contact) error {
		err := s.tell(ctx, to, m)
		if refusal, ok := errors.AsType[*wire.Refusal](err); ok && refusal.Code == wire.Unknown {
			return s.tell(ctx, to, &wire.HandoverFMD{Listing: s.asHolder(l)})
		}
		return err
	})
}

// Withdraw implements [engine.Directory].
func (s swarm) Withdraw(ctx context.Context, f *fmd.FMD) { s.tellNearest(ctx, withdrawal(f)) }

func withdrawal(f *fmd.FMD) *wire.Announce {
	return &wire.Announce{Key: f.Key, Digest: f.Body.Digest, Made: f.Made.UnixMilli(), Signed: f.Signed(), Gone: true}
}

func (s swarm) announcement(f *fmd.FMD) *wire.Announce {
	m := withdrawal(f)
	m.Gone, m.Addrs = false, s.contact().Addrs
	return m
}

func (s swarm) tellNearest(ctx context.Context, m *wire.Announce) {
	s.toNearest(ctx, m.Key.Multihash(), func(ctx context.Context, to wire.Contact) error { return s.tell(ctx, to, m) })
}

// tell sends a request whose only answer is yes or no.
func (s swarm) tell(ctx context.Context, to wire.Contact, m wire.Message) error {
	ctx, cancel := context.WithTimeout(ctx, frameTimeout)
	defer cancel()
	_, err := call[*wire.Ack](ctx, s, to, m)
	return err
}

// toNearest calls send for each of the nodes nearest to a target, together. This
// node may be one of them.
func (n *Node) toNearest(ctx context.Context, target []byte, send func(context.Context, wire.Contact) error) {
	// No caller waits for this walk, so it can afford to wait for slow nodes.
	nearest, _ := walk[struct{}]{
		target: target, breadth: replicas, width: walkWidth, patience: n.cfg.Site.Wait,
		visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			nearer, err := n.findNode(ctx, to, target)
			return struct{}{}, nearer, err
		},
	}.run(ctx, n)

	var wg sync.WaitGroup
	for _, to := range nearest {
		wg.Go(func() {
			if err := send(ctx, to); err != nil {
				n.cfg.Log.Debug("a node did not take a hand-over or announcement", "error", err)
			}
		})
	}
	wg.Wait()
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
