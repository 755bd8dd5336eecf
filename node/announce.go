package node

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// If every reader announced itself to the nodes nearest the key, the flash crowd
// would only have moved there. So, as in CoralCDN, a reader announces itself where
// it found the listing, and also hands the listing to the last node that it passed
// without one. The more a key is asked for, the further out its listings lie, and
// the sooner a walk for it ends.

// A holding is one peer's copy of one key.
type holding struct {
	holder wire.PeerID
	key    digest.Key
}

// A trail is where a peer's last lookup ended.
type trail struct {
	source wire.Contact
	// homes has the nodes nearest the key, if source is one of them.
	homes []wire.Contact
	// passed is the nearest node that had no listing, if there was one.
	passed *wire.Contact
}

// trailLifetime is how long after its lookup a reader's download may end.
const trailLifetime = time.Minute

// homes returns the nodes nearest a key as one node's answer shows them, or nil if
// that node is not among them.
func (n *Node) homes(a answer, key digest.Key) []wire.Contact {
	known := map[peer.ID]wire.Contact{peerID(a.from): a.from}
	for _, c := range a.Nearer[:min(len(a.Nearer), wire.MaxContacts)] {
		if !c.Browser && peerID(c) != peerID(a.from) {
			known[peerID(c)] = c
		}
	}
	if n.routes() {
		known[n.self] = n.own().as
	}
	ids := kbucket.SortClosestPeers(slices.Collect(maps.Keys(known)), kbucket.ConvertKey(string(key.Multihash())))
	if ids = ids[:min(len(ids), replicas)]; !slices.Contains(ids, peerID(a.from)) {
		return nil
	}
	homes := make([]wire.Contact, len(ids))
	for i, id := range ids {
		homes[i] = known[id]
	}
	return homes
}

func closer(a, b wire.Contact, key digest.Key) bool {
	return kbucket.Closer(peerID(a), peerID(b), string(key.Multihash()))
}

// Publish implements [engine.Directory].
func (s swarm) Publish(ctx context.Context, l wire.Listing) {
	m := &wire.HandoverFMD{Listing: s.asHolder(l)}
	homes := s.nearest(ctx, l.FMD.Key.Multihash())
	s.listedAt(l.FMD.Key, homes...)
	s.each(homes, func(to wire.Contact) error { return s.tell(ctx, to, m) })
}

// Announce implements [engine.Directory].
func (s swarm) Announce(ctx context.Context, l wire.Listing) { s.announce(ctx, l, true) }

// announce lists this peer as a holder. With handOver set, nodes that lack the FMD
// are given it.
func (s swarm) announce(ctx context.Context, l wire.Listing, handOver bool) {
	key := l.FMD.Key
	if (keeper{s.Node}).Changed(key); !s.listens || s.cfg.Search != nil { // Its last chunk has come.
		return
	}
	t, found := s.trails.Get(holding{s.as.ID, key})
	if !found && s.listed.Has(holding{s.as.ID, key}) {
		// It is announcing again, and goes no further in than a reader would.
		_, _ = s.Find(ctx, &wire.Want{Key: key, Unsigned: !l.FMD.Signed()}, func(wire.Listing) bool { return true })
		t, found = s.trails.Get(holding{s.as.ID, key})
	}
	s.trails.Delete(holding{s.as.ID, key})

	// A large body's readers want many holders, so all of those go to one place.
	targets := []wire.Contact{t.source}
	large := l.FMD.Body.Length > wire.MaxHandover
	switch {
	case t.homes != nil:
		targets = t.homes
	case !found || large:
		targets = s.nearest(ctx, key.Multihash())
	}
	add := func(c wire.Contact) {
		if !slices.ContainsFunc(targets, wire.Is(c.ID)) {
			targets = append(targets, c)
		}
	}
	if t.passed != nil && !large {
		add(*t.passed)
	}
	if s.as.Browser {
		add(s.own().as) // Two browsers connect soonest through one node.
	}

	m := withdrawal(l.FMD)
	m.Gone, m.Addrs, m.At = false, s.contact().Addrs, s.at()
	s.listedAt(key, targets...)
	s.each(targets, func(to wire.Contact) error {
		var err error = &wire.Refusal{Code: wire.Unknown}
		if t.passed == nil || to.ID != t.passed.ID {
			err = s.tell(ctx, to, m)
		}
		if refusal, ok := errors.AsType[*wire.Refusal](err); ok && refusal.Code == wire.Unknown && handOver {
			return s.tell(ctx, to, &wire.HandoverFMD{Listing: s.asHolder(l)})
		}
		return err
	})
}

// listedAt notes where to withdraw.
func (s swarm) listedAt(key digest.Key, nodes ...wire.Contact) {
	earlier, _ := s.listed.Get(holding{s.as.ID, key})
	earlier = slices.DeleteFunc(slices.Clone(earlier), func(c wire.Contact) bool { return slices.ContainsFunc(nodes, wire.Is(c.ID)) })
	all := slices.Concat(nodes, earlier)
	s.listed.Put(holding{s.as.ID, key}, all[:min(len(all), wire.MaxContacts)], wire.HolderLifetime)
}

// Withdraw implements [engine.Directory].
func (s swarm) Withdraw(ctx context.Context, f *fmd.FMD) { s.unlist(ctx, withdrawal(f)) }

func (s swarm) unlist(ctx context.Context, m *wire.Announce) {
	nodes, known := s.listed.Get(holding{s.as.ID, m.Key})
	if !known {
		nodes = s.nearest(ctx, m.Key.Multihash())
	}
	s.listed.Delete(holding{s.as.ID, m.Key})
	s.each(nodes, func(to wire.Contact) error { return s.tell(ctx, to, m) })
}

func withdrawal(f *fmd.FMD) *wire.Announce {
	return &wire.Announce{Key: f.Key, Digest: f.Body.Digest, Made: f.Made.UnixMilli(), Signed: f.Signed(), Gone: true}
}

// each calls send for each node, together. This node may be one of them.
func (n *Node) each(nodes []wire.Contact, send func(wire.Contact) error) {
	var wg sync.WaitGroup
	for _, to := range nodes {
		wg.Go(func() {
			if err := send(to); err != nil {
				n.cfg.Log.Debug("a node did not take what it was told", "error", err)
			}
		})
	}
	wg.Wait()
}
