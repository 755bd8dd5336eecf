package placement

import (
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
)

// These are all the points at which placement touches a request, but for [TimedOrigin].

// What a lookup tells and asks: lookup.Placement.

func (p *Placement) LookingUp(reader wire.Contact, want *wire.Want) {
	if !reader.Browser {
		p.grouper.checkMembers(want.Tried)
	}
	if want.Route != 0 {
		p.grouper.countLookup(want.Key)
	}
}

func (p *Placement) Found(reader wire.Contact, want *wire.Want, holders []wire.Contact) {
	p.replicator.countRead(reader, want, holders)
}

func (p *Placement) KnownListings(key digest.Key) []wire.Listing {
	return p.grouper.group.Listings(key)
}

func (p *Placement) NearestReplica(key digest.Key) (wire.Contact, bool) {
	return p.replicator.tracker.Nearest(key)
}

func (p *Placement) Prefer(holders []wire.Contact) []wire.Contact {
	return coord.Nearby(p.cfg.Self.At(), holders)
}

// What a transfer tells and asks: transfer.Placement.

func (p *Placement) Keepers(route int, key digest.Key, most int) []wire.Contact {
	return p.sets.members(route, key, most)
}

func (p *Placement) Takers(m *wire.HandoverChunk) []wire.Contact { return p.sets.takers(m) }

func (p *Placement) Silent(id wire.PeerID) { p.sets.noteSilent(id) }

func (p *Placement) HandedOver(m *wire.HandoverChunk) { p.sets.handedOver(m) }

func (p *Placement) Served(key digest.Key) { p.replicator.tracker.Served(time.Now(), key) }

// What the store tells and asks: store.Keeper.

func (p *Placement) Changed(key digest.Key) { p.grouper.changed(key) }

func (p *Placement) LFU() bool { return p.cfg.Engine.Site().Placement.LFU }

func (p *Placement) Redundant(key digest.Key) bool { return p.grouper.group.Redundant(key) }

// SkipsStore tells the engine whether to read a body from the swarm without keeping it.
func (p *Placement) SkipsStore(f *fmd.FMD) bool {
	return p.cfg.Store.Full(f.Body.Length) && p.grouper.group.SkipsStore(f, p.cfg.Engine.Site().Placement.Beta)
}
