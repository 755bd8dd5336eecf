package engine

import (
	"context"
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxListings bounds the listings that one request tries.
const maxListings = 6

// A search is how far a request has come in looking for a listing.
type search struct {
	// want excludes the listings that have failed, and tried counts them.
	want  wire.Want
	tried int
	// changed is when the URL was last invalidated. No earlier response will do.
	changed time.Time
	// arbiters give out the key's lease. There are some only if the last walk found no listing.
	arbiters []wire.Contact
}

// without returns the search that goes on after a listing has failed.
func (s search) without(l wire.Listing) search {
	s.want.Exclude(l)
	s.tried++
	s.arbiters = nil
	return s
}

// A swarmResult is an answer from other peers, or else the search that found none.
type swarmResult struct {
	result
	search search
}

// fromSwarm answers from other peers.
func (e *Engine) fromSwarm(ctx context.Context, r request, local localResult) swarmResult {
	if local.skipSwarm {
		return swarmResult{}
	}
	return e.tryListings(ctx, r, search{want: wantFor(r.Query), changed: local.found.changed})
}

// tryListings reads one listing after another, until one answers or none is left.
func (e *Engine) tryListings(ctx context.Context, r request, s search) swarmResult {
	var misses miss
	for s.tried < maxListings && ctx.Err() == nil && time.Now().Before(r.deadline) {
		walk := e.findListing(ctx, r, s)
		misses = misses.then(walk.miss)
		s.want.Route = 0 // The route makes a walk count as demand, which a request is only once.
		if !walk.found {
			s.arbiters = walk.arbiters
			break
		}
		read := e.readListing(ctx, r, walk.listing)
		if read.answered {
			return swarmResult{result: read}
		}
		misses = misses.then(read.miss)
		s = s.without(walk.listing)
	}
	return swarmResult{result: result{miss: misses}, search: s}
}

// A walkResult is a listing that is worth reading, or else the key's arbiters.
type walkResult struct {
	found    bool
	listing  wire.Listing
	arbiters []wire.Contact
	miss     miss
}

// findListing walks the DHT.
func (e *Engine) findListing(ctx context.Context, r request, s search) walkResult {
	ctx, cancel := context.WithDeadline(ctx, r.stepDeadline())
	defer cancel()
	var walk walkResult
	arbiters, err := e.cfg.Directory.Find(ctx, &s.want, func(l wire.Listing) bool {
		if reason := e.checkListing(r, l, s.changed); reason != "" {
			walk.miss.reason = reason
		} else {
			walk.found, walk.listing = true, l
		}
		return walk.found
	})
	walk.arbiters = arbiters
	switch {
	case errors.Is(err, ErrAlone):
		walk.miss.walkFailure = policy.NoPeers
	case err != nil:
		walk.miss.walkFailure = policy.Timeout
	}
	return walk
}

// checkListing returns the reason why a listing is not worth reading, if there is one.
func (e *Engine) checkListing(r request, l wire.Listing, changed time.Time) policy.Reason {
	q := r.Query
	if e.cfg.Purges.Covers(l.FMD) {
		return policy.Purged
	}
	if !e.trust.acceptsListing(r, l) {
		return policy.Untrusted
	}
	use, reason := e.copies.use(q, store.Record{FMD: l.FMD}, changed)
	standsIn := r.takesStale && (reason == policy.Reload || reason == policy.Expired && q.StaleIfError(l.FMD, e.cfg.Now()))
	if use != policy.Serve && !standsIn {
		return reason
	}
	// A peer that has seen a newer body does not go back to an older one.
	known, ok := e.copies.latest(q.Key, q.Forms)
	if ok && e.trust.vouched(q, known) && e.copies.outdates(known, l.FMD) {
		return policy.Expired
	}
	return ""
}

// readListing answers from a listing's holders. It answers only once the start of the body is
// in hand, as until then the origin can still take over unnoticed.
func (e *Engine) readListing(ctx context.Context, r request, l wire.Listing) result {
	f, rec := l.FMD, store.Record{FMD: l.FMD}
	if !r.Selects(f.Header) {
		return answered(r.pass(policy.Vary))
	}
	now := e.cfg.Now()
	view := r.View(f, e.trust.header(r.Query, rec), now)
	vouched := e.trust.vouched(r.Query, rec)
	outcome := policy.Outcome{Source: policy.FromNode, Stale: max(now.Sub(f.Expires), 0)}
	if policy.IsHead(f) {
		e.becomeHolder(r, f, func(announce func()) { announce() })
		return answered(answerWith(r, f, view, outcome))
	}

	d := e.downloader.fromListing(ctx, r.Query, l)
	if !needsPinCheck(r.Query, view.Status, vouched) { // That collects the body in the store.
		unstored := e.cfg.SkipsStore(f)
		d.keeps = d.keeps && !unstored
	}
	if err := d.openView(r, view, vouched); err != nil {
		return missed(readFailure(err))
	}
	outcome.Source = d.source()
	if d.keeps {
		e.becomeHolder(r, f, d.whenDone)
	}
	return answered(Answer{Outcome: outcome, Response: newResponse(view, d.body())})
}

// becomeHolder records an FMD, and announces it once the body is whole.
func (e *Engine) becomeHolder(r request, f *fmd.FMD, whenWhole func(func())) {
	serves := 0
	if r.Route.Reshare {
		serves = r.Route.Serves
	}
	adopted := e.copies.adopt(f, serves)
	if adopted && serves > 0 {
		whenWhole(func() {
			e.tasks.Go(func(ctx context.Context) { e.publisher.announce(ctx, f.Key, r.Route.Reshare) })
		})
	}
}
