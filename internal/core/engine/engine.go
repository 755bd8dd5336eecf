// Package engine answers a request from the local store, the swarm or the origin,
// and serves what it has to other peers.
//
// Every platform runs this one engine, so it and all that it imports must stay
// small enough for a browser. TestImports says what that rules out.
package engine

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// tableSize bounds each of the engine's memories of keys and readers.
	tableSize = 1 << 14
	// maxPublishing bounds the objects being published or announced at once.
	// Beyond it one stays unlisted until the next Reannounce.
	maxPublishing = 256
)

// An Engine is safe for concurrent use.
type Engine struct {
	cfg   Config
	site  atomic.Pointer[site.Site]
	tasks *task.Group

	callers, witnessing flights
	claims              claims
	// unshareable has the keys to pass by, as their last response was not shared.
	unshareable *lru.Table[digest.Key, policy.Reason]
	// commissioned has the keys that a witness was lately asked to fetch.
	commissioned *lru.Table[digest.Key, struct{}]
	// changes has notes of the URLs that were written to.
	changes *lru.Table[digest.Key, store.Record]
	// signatures has the digests of FMDs that verified, signature and all.
	signatures *lru.Table[digest.Key, struct{}]
	// served has the keys that other peers lately read.
	served *lru.Table[digest.Key, struct{}]
	// slow has the holders that others lately had to stand in for.
	slow *lru.Table[wire.PeerID, struct{}]

	publishing, refreshing chan struct{}
	// arrivals counts the chunks that holders have delivered.
	arrivals atomic.Int64

	// caughtUp is done once the copies from an earlier run may be used.
	caughtUp context.Context
	catchUp  context.CancelFunc

	admitting sync.Mutex
	tickets   *lru.Table[ticket, int]
}

// New returns an engine, which the caller must close.
func New(cfg Config) *Engine {
	e := &Engine{
		cfg:          cfg,
		tasks:        task.NewGroup(),
		unshareable:  lru.New[digest.Key, policy.Reason](tableSize),
		commissioned: lru.New[digest.Key, struct{}](tableSize),
		publishing:   make(chan struct{}, maxPublishing),
		refreshing:   make(chan struct{}, maxRefreshing),
		signatures:   lru.New[digest.Key, struct{}](tableSize),
		served:       lru.New[digest.Key, struct{}](tableSize),
		slow:         lru.New[wire.PeerID, struct{}](tableSize),
		changes:      lru.New[digest.Key, store.Record](tableSize),
		tickets:      lru.New[ticket, int](tableSize),
	}
	e.SetSite(cfg.Site)
	e.caughtUp, e.catchUp = context.WithTimeout(e.tasks.Context(), cfg.Site.Wait)
	if len(cfg.Site.Keys) == 0 { // Nobody can have purged.
		e.catchUp()
	}
	return e
}

// Site returns the site file in force.
func (e *Engine) Site() *site.Site { return e.site.Load() }

// SetSite replaces the site file with one of the same name.
func (e *Engine) SetSite(s *site.Site) {
	e.site.Store(s)
	e.cfg.Purges.Prune(s)
}

// Do answers one request. It fails only if the origin does, or ctx is done; ctx
// covers the reading of the body too.
func (e *Engine) Do(ctx context.Context, req *policy.Request) (Answer, error) {
	if e.tasks.Context().Err() != nil {
		return pass(policy.Closed), nil
	}
	q, reason := policy.Match(e.Site(), req)
	if reason != "" {
		// A browser sends the request itself, and does not say how it went.
		if req.Browser != nil && (reason == policy.Reload || policy.Changes(e.Site(), req)) {
			e.Invalidate(req.URL)
		}
		if req.Browser == nil && reason != policy.NoRoute && !policy.Unsafe(req.Method) && req.OnlyIfCached() {
			return notCached(), nil
		}
		return pass(reason), nil
	}
	answer, err := e.answer(ctx, e.newRequest(q))
	if answer.Response == nil && q.OnlyIfCached() {
		return notCached(), nil
	}
	return answer, err
}

// Hit is the first step of Do alone. It answers only if this peer's own copy can.
func (e *Engine) Hit(ctx context.Context, req *policy.Request) (Answer, bool) {
	q, reason := policy.Match(e.Site(), req)
	if reason != "" || e.tasks.Context().Err() != nil {
		return Answer{}, false
	}
	r := e.newRequest(q)
	rec, use := e.lookUp(r)
	if use != policy.Serve {
		return Answer{}, false
	}
	answer, ok := e.read(ctx, r, rec, nil)
	return answer, ok && answer.Response != nil
}

func (e *Engine) answer(ctx context.Context, r *request) (Answer, error) {
	// Of the callers who miss one key, one goes on and the rest wait for it. The
	// one looks again too, as the last leader may have landed in between.
	answer, ok := e.fromStore(ctx, r)
	for board := true; board && !ok; {
		var shared *Response
		if shared, board = e.board(ctx, r); shared != nil {
			return Answer{Outcome: policy.Forwarded(policy.Collapsed), Response: shared}, nil
		}
		answer, ok = e.fromStore(ctx, r)
	}
	if !ok {
		return e.fromOthers(ctx, r)
	}
	r.flight.land(false)
	return answer, nil
}

// fromOthers answers from the swarm, or else from the origin.
func (e *Engine) fromOthers(ctx context.Context, r *request) (Answer, error) {
	if answer, ok := e.fromSwarm(ctx, r); ok {
		r.flight.land(false)
		return answer, nil
	}
	if !r.Fetchable() {
		e.commission(r)
		return pass(r.miss), nil
	}
	return e.fromOrigin(ctx, r)
}

// Flush waits until what has been fetched is published, or ctx is done.
func (e *Engine) Flush(ctx context.Context) { e.tasks.Wait(ctx) }

// Close stops all work. Bodies that are still being read end in an error, and
// later requests pass to the origin.
func (e *Engine) Close() { e.tasks.Close() }

// bind returns a context that also ends when the engine is closed.
func (e *Engine) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(e.tasks.Context(), cancel)
	return ctx, func() { stop(); cancel() }
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
