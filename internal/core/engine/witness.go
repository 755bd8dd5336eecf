package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Witness fetches a query for another peer, and signs and publishes the result.
// It goes by this peer's own site file, and takes nothing on the asker's word.
// Among members it needs no key. Its error is a [wire.Refusal].
//
// It asks admit before each fetch. It takes no lease, and keeps flights of its own: the asker has the lease, and
// this peer's callers may be waiting for the asker.
func (e *Engine) Witness(ctx context.Context, fetch policy.Fetch, admit func(url string) bool) (*fmd.FMD, error) {
	q, reason := policy.Match(e.Site(), fetch.Request())
	if reason != "" {
		return nil, &wire.Refusal{Code: string(reason)}
	}
	if e.cfg.Key == nil && !q.Route.Members {
		return nil, &wire.Refusal{Code: wire.Unsupported}
	}
	// Under a star the asker chooses the host, and so perhaps its address.
	q.Fetch.PublicOnly = !e.Site().NamesHost(q.Fetch.URL)
	r := e.newRequest(q.Background())

	for fetches, began := 0, e.cfg.Now(); ; fetches++ {
		_, use := e.lookUp(r)
		if f := e.Offer(r.Key); f != nil && use == policy.Serve && (f.Signed() || r.Route.Members) {
			// The asker is about to send its waiters to the directory.
			e.cfg.Directory.Announce(ctx, e.listing(f, r.Route.Reshare))
			return f, nil
		}
		if reason, ok := e.unshareable.Get(r.Key); ok {
			return nil, &wire.Refusal{Code: string(reason)}
		}
		if fetches > 1 || fetches == 1 && !e.cfg.Purges.HeardSince(began) { // A purge may have overtaken the first.
			return nil, &wire.Refusal{Code: wire.Failed}
		}
		if !e.fetchOnce(ctx, r, admit) {
			return nil, &wire.Refusal{Code: wire.Busy}
		}
	}
}

// fetchOnce returns when the store has r's response or never will. Those who ask
// for one key together share a fetch. It reports false if the fetch is not admitted.
func (e *Engine) fetchOnce(ctx context.Context, r *request, admit func(url string) bool) bool {
	f, leads := e.witnessing.join(r.Key, 0)
	if leads && !admit(r.Fetch.URL) {
		f.land(true)
		return false
	}
	if leads {
		// No caller is there to give up on an origin that hangs, and until somebody
		// does, the key cannot be shared.
		patience := r.unattendedWait()
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		watchdog := time.AfterFunc(patience, cancel)
		defer watchdog.Stop()

		r.flight = f
		resp, err := e.fetch(ctx, r)
		if err != nil {
			e.cfg.Warn(errs.Wrap("witnessing "+r.Route.Match, err))
			return true
		}
		defer resp.Body.Close()
		if body, shared := resp.Body.(*tap); shared {
			for c := body.spool.content(); c.end == nil && ctx.Err() == nil; c = body.spool.content() {
				watchdog.Reset(patience)
				select {
				case <-c.grows:
				case <-ctx.Done():
					body.spool.abort()
				}
			}
		}
	}
	select {
	case <-f.landed:
	case <-ctx.Done():
	}
	return true
}
