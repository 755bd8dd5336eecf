package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Replicate makes this peer a holder of an object that no caller has asked for. It checks
// all that a reader would, and never asks the origin. It returns the listing that it has
// announced, whose FMD is nil if it failed.
func (e *Engine) Replicate(ctx context.Context, key digest.Key, route *site.Route) wire.Listing {
	q := &policy.Query{Request: new(policy.Request), Route: route, Key: key}
	want := &wire.Want{Key: key, Unsigned: route.Members}
	for range maxListings {
		l, _ := e.find(ctx, e.newRequest(q), want)
		if l.FMD == nil {
			break
		}
		// Strangers can make demand up, so replicas may not take much of the store.
		done, fits := e.cfg.Store.ExpectReplica(key, l.FMD.Body.Length)
		if !fits {
			break
		}
		delivered := e.collect(ctx, q, l)
		if done(); delivered {
			return e.announce(ctx, key, true)
		}
		want.Exclude(l)
	}
	return wire.Listing{}
}

// collect stores all of a listing's object, and reports whether its holders delivered.
func (e *Engine) collect(ctx context.Context, q *policy.Query, l wire.Listing) bool {
	d := e.newDownload(ctx, q, l.FMD, &l)
	defer d.close()
	d.replica = true
	for d.seek(0, len(l.FMD.Body.IDs)); d.next < d.end; {
		if _, err := d.pull(time.Now().Add(e.Site().LeaseWait + e.Site().Wait)); err != nil {
			return false
		}
	}
	// What was here for another reason, such as a hand-over, must outlast the demand.
	old, had := e.cfg.Store.Get(q.Key)
	if e.adopt(l.FMD, q.Route.Serves) && (!had || old.Replica || !e.fresh(old)) {
		e.cfg.Store.MarkReplica(q.Key, true)
	}
	return true
}

// used notes a caller's hit. A replica is then a copy like any other.
func (e *Engine) used(rec store.Record) {
	if e.cfg.Store.Used(rec.FMD.Key); rec.Replica {
		e.cfg.Store.MarkReplica(rec.FMD.Key, false)
	}
}

// Unreplicate withdraws and deletes a key's copy, if it is a replica.
func (e *Engine) Unreplicate(ctx context.Context, key digest.Key) {
	if rec, _ := e.cfg.Store.Get(key); rec.Replica {
		e.cfg.Store.Delete(key)
		e.cfg.Directory.Withdraw(ctx, rec.FMD)
	}
}
