package engine

import (
	"context"
	"time"
)

// declinedTime is how long after a witness has declined a route this peer fetches for itself.
const declinedTime = 10 * time.Second

// fromWitness answers the peer that has a key's lease with a witness's copy, so that the origin
// sends one and not two. The witness agrees only where its [trackRecord] is good.
func (e *Engine) fromWitness(ctx context.Context, r request, changed time.Time, l lease) result {
	_, isHeld := l.(*heldLease)
	hasTime := time.Until(r.deadline) > r.site.HedgeDelay()
	if !isHeld || !hasTime || r.Pin != nil || !e.trust.needsWitness(r.Query) || e.declined.Has(r.Route.ID) {
		return result{}
	}

	limited, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	listing, err := e.cfg.Directory.Witness(limited, r.Query, true)
	if err != nil {
		e.declined.Put(r.Route.ID, struct{}{}, declinedTime)
		return result{}
	}
	// The origin may have turned the witness away, and may yet welcome the caller.
	if e.checkListing(r.Query, listing, changed) != "" || listing.FMD.Status != 200 {
		return result{}
	}

	l.release()
	r.deadline = r.leaseDeadline()
	return e.readListing(ctx, r, listing)
}

// Expects reports whether this peer, as a witness, would fetch a route's responses in a reader's place.
func (e *Engine) Expects(routeID int) bool {
	route := e.site().RouteByID(routeID)
	return route != nil && e.trackRecord.isGood(route)
}
