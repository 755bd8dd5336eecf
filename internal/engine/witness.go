package engine

import (
	"context"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// Witness fetches a query for another peer, and signs and publishes the result.
// It goes by this peer's own site file, and takes nothing on the asker's word.
// Its error is a [wire.Refusal].
//
// It takes no lease, and keeps flights of its own: the asker has the lease, and
// this peer's callers may be waiting for the asker.
func (e *Engine) Witness(ctx context.Context, fetch policy.Fetch) (*fmd.FMD, error) {
	if e.cfg.Key == nil {
		return nil, &wire.Refusal{Code: wire.Unsupported}
	}
	q, reason := policy.Match(e.cfg.Site, fetch.Request())
	if reason != "" {
		return nil, &wire.Refusal{Code: string(reason)}
	}
	r := newRequest(e.cfg.Site, q)

	for fetched := false; ; fetched = true {
		if f := e.Offer(r.Key); f != nil && f.Signed() {
			// The asker is about to send its waiters to the directory.
			e.cfg.Directory.Announce(ctx, e.listing(f, r.Route.Reshare))
			return f, nil
		}
		if reason, ok := e.unshareable.Get(r.Key); ok {
			return nil, &wire.Refusal{Code: string(reason)}
		}
		if fetched {
			return nil, &wire.Refusal{Code: wire.Failed}
		}
		e.fetchOnce(ctx, r)
	}
}

// fetchOnce returns when the store has r's response or never will. Those who ask
// for one key together share a fetch.
func (e *Engine) fetchOnce(ctx context.Context, r *request) {
	f, leads := e.witnessing.join(r.Key)
	if leads {
		r.flight = f
		resp, _, err := e.fetch(ctx, r)
		if err != nil {
			e.cfg.Warn(err)
			return
		}
		defer resp.Body.Close()
	}
	select {
	case <-f.landed:
	case <-ctx.Done():
	}
}
