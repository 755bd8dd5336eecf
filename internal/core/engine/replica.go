package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Replicate makes this peer a holder of an object that no caller has asked for. It checks
// all that a reader would, and never asks the origin. It returns the listing that it has
// announced, whose FMD is nil if it failed.
func (e *Engine) Replicate(ctx context.Context, key digest.Key, route *site.Route) wire.Listing {
	q := &policy.Query{Request: new(policy.Request), Route: route, Key: key}
	s := search{want: wire.Want{Key: key, Unsigned: takesUnsigned(route)}}
	for s.tried < maxListings {
		walk := e.findListing(ctx, newRequest(e.site(), q), s)
		if !walk.found {
			break
		}
		// Strangers can make demand up, so replicas may not take much of the store.
		done, fits := e.cfg.Store.ExpectReplica(key, walk.listing.FMD.Body.Length)
		if !fits {
			break
		}
		delivered := e.storeReplica(ctx, q, walk.listing)
		done()
		if delivered {
			announced := e.publisher.announce(ctx, key, true)
			return announced
		}
		s = s.without(walk.listing)
	}
	return wire.Listing{}
}

// storeReplica stores all of a listing's object, and reports whether its holders delivered.
func (e *Engine) storeReplica(ctx context.Context, q *policy.Query, l wire.Listing) bool {
	d := e.downloader.fromListing(ctx, q, l)
	defer d.close()
	d.replica = true
	d.seek(0, len(l.FMD.Body.IDs))
	for d.next < d.end {
		if _, err := d.pull(time.Now().Add(e.site().LeaseWait + e.site().Wait)); err != nil {
			return false
		}
	}
	// What was here for another reason, such as a hand-over, must outlast the demand.
	old, had := e.cfg.Store.Get(q.Key)
	adopted := e.copies.adopt(l.FMD, q.Route.Serves)
	wanted := had && !old.Replica && e.copies.fresh(old)
	if adopted && !wanted {
		e.cfg.Store.MarkReplica(q.Key, true)
	}
	return true
}

// Unreplicate withdraws and deletes a key's copy, if it is a replica.
func (e *Engine) Unreplicate(ctx context.Context, key digest.Key) {
	if rec, _ := e.cfg.Store.Get(key); rec.Replica {
		e.cfg.Store.Delete(key)
		e.cfg.Directory.Withdraw(ctx, rec.FMD)
	}
}
