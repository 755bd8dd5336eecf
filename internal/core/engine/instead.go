package engine

import (
	"context"
	"time"
)

// declinedTime is how long after a witness has declined a route this peer fetches for itself.
const declinedTime = 10 * time.Second

// A fetchKind is a route's slices, or its other objects.
type fetchKind struct {
	route  int
	slices bool
}

// fromWitness answers the peer that has a key's lease with a witness's copy, so that the origin
// sends one and not two. The witness agrees only where its [trackRecord] is good.
func (e *Engine) fromWitness(ctx context.Context, r request, changed time.Time, queue leaseResult) result {
	if r.ForSlice() { // Its head has shown that it is shareable, so this is a wait for somebody else's fetch.
		r.deadline = r.leaseDeadline()
	}
	kind := fetchKind{route: r.Route.ID, slices: r.ForSlice()}
	hasTime := time.Until(r.deadline) > r.site.HedgeDelay()
	isNeeded := r.Pin == nil && r.opened == nil && e.trust.needsWitness(r.Query)
	if !queue.holds() || queue.failing || !hasTime || !isNeeded || e.declined.Has(kind) {
		return result{}
	}

	limited, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	listing, err := e.cfg.Directory.Witness(limited, r.Query, true)
	if err != nil {
		if ctx.Err() == nil {
			e.declined.Put(kind, struct{}{}, declinedTime)
		}
		return result{}
	}
	// The origin may have turned the witness away, and may yet welcome the caller.
	if e.checkListing(r, listing, changed) != "" || listing.FMD.Status != 200 {
		return result{}
	}

	queue.lease.release()
	r.deadline = r.leaseDeadline()
	return e.readListing(ctx, r, listing)
}

// Expects reports whether this peer, as a witness, would fetch a route's responses in a reader's place.
func (e *Engine) Expects(routeID int) bool {
	route := e.site().RouteByID(routeID)
	return route != nil && e.trackRecord.isGood(route)
}
