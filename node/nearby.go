package node

import (
	"context"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
)

// atHand returns the listings that this node knows without asking: its own copy for its
// browsers, and its group's. They name no browser, so they are not for a reader who could
// spare the nodes.
func (s swarm) atHand(want *wire.Want) (answers []answer) {
	if want.Direct {
		return nil
	}
	if l, offered := s.ownListing(s.as.ID, want); offered && l.FMD.Body.Length > wire.MaxInline {
		answers = append(answers, answer{s.own().as, &wire.ReplyFMD{Listing: l}})
	}
	for _, l := range s.grouping.Listings(want.Key) {
		l.Holders = slices.DeleteFunc(l.Holders, func(c wire.Contact) bool { return s.shunned.Has(c.ID) || s.doubted.Has(c.ID) })
		if len(l.Holders) > 0 && (l.FMD.Signed() || want.Unsigned) {
			answers = append(answers, answer{l.Holders[0], &wire.ReplyFMD{Listing: l}})
		}
	}
	return answers
}

// nearestReplica returns the node that the zones say serves a key, if it is worth trying.
func (s swarm) nearestReplica(want *wire.Want) (wire.Contact, bool) {
	holder, known := s.replicating.Nearest(want.Key)
	return holder, known && !s.shunned.Has(holder.ID) && !s.doubted.Has(holder.ID) && !slices.Contains(want.Tried, holder.ID)
}

// askReplica asks that node for its listing, if it is near enough to be quicker than a walk.
func (s swarm) askReplica(ctx context.Context, m *wire.RequestFMD) (answer, bool) {
	holder, known := s.nearestReplica(&m.Want)
	patience := s.site().Patience()
	if !known || s.at().To(holder.At) > patience/4 { // Dialling it takes round trips too.
		return answer{}, false
	}
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reply, err := call[*wire.ReplyFMD](limited, s, holder, m)
	if err != nil && ctx.Err() == nil {
		s.doubted.Put(holder.ID, struct{}{}, doubtTime)
	}
	if err != nil || reply.Listing.FMD == nil {
		return answer{}, false
	}
	return answer{holder, reply}, true
}

// nearby returns the holders that a reader is to try first. A listing has only the latest,
// so this node and the nearest replica are added, and then the far are left for later.
func (s swarm) nearby(want *wire.Want, l wire.Listing) []wire.Contact {
	var known []wire.Contact
	if own, offered := s.ownListing(s.as.ID, want); offered && own.FMD.Body.Equal(l.FMD.Body) {
		known = own.Holders
	} else if replica, ok := s.nearestReplica(want); ok {
		known = []wire.Contact{replica}
	}
	known = slices.DeleteFunc(known, func(c wire.Contact) bool { return slices.ContainsFunc(l.Holders, wire.Is(c.ID)) })
	return directory.Shortlist(coord.Nearby(s.at(), slices.Concat(known, l.Holders[:min(len(l.Holders), wire.MaxContacts)])))
}
