package lookup

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
)

// Publish hands a listing to the nodes nearest its key, with one holder.
func (l *Lookup) Publish(ctx context.Context, holder wire.Contact, listing wire.Listing) {
	m := &wire.HandoverFMD{Listing: l.cfg.Self.WithHolder(listing, holder)}
	homes := l.Nearest(ctx, policy.Home(listing.FMD).Multihash())
	l.NoteListed(holder, listing.FMD.Key, homes)
	l.tellAll(ctx, holder, homes, m)
}

// Announce lists a holder where its lookup ended. A node there that lacks the FMD is given it.
func (l *Lookup) Announce(ctx context.Context, holder wire.Contact, listing wire.Listing) {
	client := l.cfg.Client.As(holder)
	l.announce(ctx, holder, listing.FMD, func(to wire.Contact) error {
		return client.Tell(ctx, to, &wire.HandoverFMD{Listing: l.cfg.Self.WithHolder(listing, holder)})
	})
}

// AnnounceIfListed is Announce for a holder whose word is not enough for an FMD. It is
// listed only by the nodes that have that from somebody else.
func (l *Lookup) AnnounceIfListed(ctx context.Context, holder wire.Contact, f *fmd.FMD) {
	l.announce(ctx, holder, f, func(wire.Contact) error { return &wire.Refusal{Code: wire.Unknown} })
}

// announce calls handOver for each node that does not have the FMD.
func (l *Lookup) announce(ctx context.Context, holder wire.Contact, f *fmd.FMD, handOver func(to wire.Contact) error) {
	self := l.cfg.Self
	l.cfg.Placement.Changed(f.Key) // Its last chunk has come.
	if !self.Listens() || !l.usesDHT() {
		return
	}
	t, found := l.takeTrail(ctx, holder, f)
	targets := l.targets(ctx, holder, f, t, found)
	l.NoteListed(holder, f.Key, targets)

	m := announcement(f)
	m.Addrs, m.At = self.Contact().Addrs, self.At()
	client := l.cfg.Client.As(holder)
	client.Each(targets, func(to wire.Contact) error {
		if to.ID == t.passed.ID {
			return handOver(to)
		}
		err := client.Tell(ctx, to, m)
		if refusal, ok := errors.AsType[*wire.Refusal](err); ok && refusal.Code == wire.Unknown {
			return handOver(to)
		}
		return err
	})
}

// takeTrail returns where a holder's lookup ended, and forgets that.
func (l *Lookup) takeTrail(ctx context.Context, holder wire.Contact, f *fmd.FMD) (trail, bool) {
	h := holding{holder.ID, policy.Home(f)}
	if !l.trails.Has(h) && l.listed.Has(holding{holder.ID, f.Key}) {
		// It is announcing again, and goes no further in than a reader would.
		want := wire.WantFor(f, time.Now())
		_, _ = l.Find(ctx, holder, want, func(wire.Listing) bool { return true }) // The trail is the result.
	}
	t, found := l.trails.Get(h)
	l.trails.Delete(h)
	return t, found
}

// targets returns the nodes at which a holder is to be listed.
func (l *Lookup) targets(ctx context.Context, holder wire.Contact, f *fmd.FMD, t trail, found bool) []wire.Contact {
	// A large body's readers want many holders, so all of those go to one place.
	large := wire.IsLarge(f)
	var targets []wire.Contact
	switch {
	case len(t.homes) > 0:
		targets = t.homes
	case !found || large:
		targets = l.Nearest(ctx, policy.Home(f).Multihash())
	default:
		targets = []wire.Contact{t.source}
	}
	if t.passed.ID != "" && !large {
		targets = including(targets, t.passed)
	}
	if holder.Browser { // Two browsers connect soonest through one node.
		targets = including(targets, l.cfg.Self.Bare())
	}
	return targets
}

func including(nodes []wire.Contact, node wire.Contact) []wire.Contact {
	if contact.Contains(nodes, node.ID) {
		return nodes
	}
	return append(nodes, node)
}

// NoteListed notes nodes that list a holder, so that it can withdraw there.
func (l *Lookup) NoteListed(holder wire.Contact, key digest.Key, nodes []wire.Contact) {
	h := holding{holder.ID, key}
	earlier, _ := l.listed.Get(h)
	all := slices.Clone(nodes)
	for _, node := range earlier {
		all = including(all, node)
	}
	l.listed.Put(h, contact.First(all), wire.HolderLifetime)
}

// Withdraw unlists a holder. The message is from [Withdrawal].
func (l *Lookup) Withdraw(ctx context.Context, holder wire.Contact, m *wire.Announce) {
	h := holding{holder.ID, m.Key}
	nodes, known := l.listed.Get(h)
	if !known {
		nodes = l.Nearest(ctx, m.Key.Multihash())
	}
	l.listed.Delete(h)
	l.tellAll(ctx, holder, nodes, m)
}

// Withdrawal returns the message that says that an object is no longer offered.
func Withdrawal(f *fmd.FMD) *wire.Announce {
	m := announcement(f)
	m.Gone = true
	return m
}

func announcement(f *fmd.FMD) *wire.Announce {
	return &wire.Announce{Key: f.Key, Digest: f.Body.Digest, Made: f.Made.UnixMilli(), Signed: f.Signed()}
}

func (l *Lookup) tellAll(ctx context.Context, from wire.Contact, nodes []wire.Contact, m wire.Message) {
	client := l.cfg.Client.As(from)
	client.Each(nodes, func(to wire.Contact) error { return client.Tell(ctx, to, m) })
}
