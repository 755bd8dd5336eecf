package lookup

import (
	"context"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
)

// known returns the listings that need no request: the node's own copy for its browsers, and
// what placement knows. They name no browser, so they are not for a reader who could spare the nodes.
func (l *Lookup) known(reader wire.Contact, want *wire.Want) []answer {
	if want.Direct {
		return nil
	}
	var answers []answer
	own, offered := l.cfg.Directory.OwnListing(reader.ID, want)
	if offered && own.FMD.Body.Length > wire.MaxInline {
		answers = append(answers, answerOf(l.cfg.Self.Bare(), own))
	}
	for _, listing := range l.cfg.Placement.KnownListings(want.Key) {
		listing.Holders = slices.DeleteFunc(listing.Holders, func(c wire.Contact) bool { return !l.cfg.Reputation.Good(c.ID) })
		if len(listing.Holders) > 0 && (listing.FMD.Signed() || want.Unsigned) {
			answers = append(answers, answerOf(listing.Holders[0], listing))
		}
	}
	return answers
}

// nearestReplica returns the node that placement says serves a key, if it is worth trying.
func (l *Lookup) nearestReplica(want *wire.Want) (wire.Contact, bool) {
	replica, known := l.cfg.Placement.NearestReplica(want.Key)
	return replica, known && l.cfg.Reputation.Good(replica.ID) && !slices.Contains(want.Tried, replica.ID)
}

// tryReplica asks that node for its listing, if it is near enough to be quicker than a walk.
// It reports whether the reader took the listing.
func (s *search) tryReplica(ctx context.Context) bool {
	cfg := &s.lookup.cfg
	hedgeDelay := cfg.Engine.Site().HedgeDelay()
	replica, known := s.lookup.nearestReplica(s.want)
	if !known || cfg.Self.At().To(replica.At) > hedgeDelay/4 { // Dialling it takes round trips too.
		return false
	}

	limited, cancel := context.WithTimeout(ctx, hedgeDelay)
	defer cancel()
	a, err := s.ask(limited, replica, s.request())
	if err != nil {
		if ctx.Err() == nil {
			cfg.Reputation.Doubt(replica.ID)
		}
		return false
	}
	if a.Listing.FMD == nil {
		return false
	}
	taken := s.offer(a)
	if taken {
		s.leave(trail{source: replica})
	}
	return taken
}

// firstChoices returns the holders that a reader is to try first. A listing has only the latest,
// so this node or the nearest replica is added, and then the far are left for later.
func (l *Lookup) firstChoices(reader wire.Contact, want *wire.Want, listing wire.Listing) []wire.Contact {
	var extra []wire.Contact
	own, offered := l.cfg.Directory.OwnListing(reader.ID, want)
	if offered && own.FMD.Body.Equal(listing.FMD.Body) {
		extra = own.Holders
	} else if replica, ok := l.nearestReplica(want); ok {
		extra = []wire.Contact{replica}
	}
	extra = slices.DeleteFunc(extra, func(c wire.Contact) bool { return contact.Contains(listing.Holders, c.ID) })
	holders := slices.Concat(extra, contact.First(listing.Holders))
	return directory.Shortlist(l.cfg.Placement.Prefer(holders))
}
