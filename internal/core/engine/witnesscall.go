package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// prefetchInterval is how long after asking a witness to prefetch a key this peer may ask again.
const prefetchInterval = 10 * time.Second

var errBadWitness = errors.New("the witness's FMD does not hold: compare its site file and clock with this peer's")

// A witnessCall asks a witness about one query, in the background.
type witnessCall struct {
	// start makes the call. Only the first time counts.
	start func()
	// done is closed when the call has ended. If ok is then set, fmd is the witness's.
	done chan struct{}
	ok   bool
	fmd  *fmd.FMD
}

func (e *Engine) newWitnessCall(q *policy.Query) *witnessCall {
	call := &witnessCall{done: make(chan struct{})}
	call.start = sync.OnceFunc(func() {
		e.tasks.Go(func(ctx context.Context) {
			call.fmd, call.ok = e.askWitness(ctx, q)
			close(call.done)
		})
	})
	return call
}

// noWitnessCall returns a call that has failed, for a query that no witness could fetch.
func noWitnessCall() *witnessCall {
	call := &witnessCall{start: func() {}, done: make(chan struct{})}
	close(call.done)
	return call
}

// askWitness returns a witness's FMD for a query, if one is needed and to be had.
func (e *Engine) askWitness(ctx context.Context, q *policy.Query) (*fmd.FMD, bool) {
	if !e.trust.needsWitness(q) {
		return nil, false
	}
	listing, err := e.cfg.Directory.Witness(ctx, q, false)
	f := listing.FMD
	if err == nil && (f == nil || !e.trust.acceptsWitnessed(q, f)) {
		err = errBadWitness
	}
	if err == nil {
		return f, true
	}
	routine := ctx.Err() != nil || q.Pin != nil || errors.Is(err, ErrAlone)
	if !routine {
		e.cfg.Warn(errs.Wrap("nothing signs "+q.Route.Match+", so it is not shared", err))
	}
	return nil, false
}

// prefetch has the whole of a body fetched of which a caller wants only a range, so that later
// ranges come from the swarm. A witness does that where one is needed anyway.
func (e *Engine) prefetch(ctx context.Context, q *policy.Query) {
	if q.Method == "HEAD" || q.OnlyIfCached() || e.prefetched.Has(q.Key) || !e.needsPrefetch(q) {
		return
	}
	e.prefetched.Put(q.Key, struct{}{}, prefetchInterval)
	if e.trust.needsWitness(q) {
		e.newWitnessCall(q).start()
	} else if q.Route.Reshare && e.trust.mayWitness(q.Route) {
		e.refresh(ctx, q.Background())
	}
}

// needsPrefetch is false while the file's head is being fetched, as it may prove to be a large one.
func (e *Engine) needsPrefetch(q *policy.Query) bool {
	return !e.callers.isFlying(policy.Sliced.Key(q.Key))
}
