package engine

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// flights collapses the requests for one key within this peer, as leases do
// across peers. Its zero value is ready for use.
type flights struct {
	mu    sync.Mutex
	byKey map[digest.Key]*flight
}

// A flight's methods do nothing if it is nil.
type flight struct {
	owner *flights
	key   digest.Key

	began time.Time
	body  *spool // guarded by owner.mu until streaming is closed

	streaming chan struct{}
	draft     store.Record // set before streaming is closed

	landed chan struct{}
	failed bool // set before landed is closed
}

// join returns the flight for a key, and whether the caller leads it. Unless patience
// is zero, a flight that has gone that long with no response is left to itself.
func (fs *flights) join(key digest.Key, patience time.Duration) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.byKey[key]; f != nil && (patience == 0 || time.Since(f.began) < patience || f.body != nil) {
		return f, false
	}
	if fs.byKey == nil {
		fs.byKey = map[digest.Key]*flight{}
	}
	fs.byKey[key] = &flight{owner: fs, key: key, began: time.Now(), streaming: make(chan struct{}), landed: make(chan struct{})}
	return fs.byKey[key], true
}

// board gives r the flight for its key, or else follows that flight. A follower is
// answered as soon as the leader's body starts to come from the origin. Otherwise
// board reports whether r should board again: if a leader fails one follower takes
// over, but if it succeeds and leaves them no copy, they all go on at once.
func (e *Engine) board(ctx context.Context, r *request) (shared *Response, again bool) {
	if !r.Whole() {
		return nil, false
	}
	f, leads := e.callers.join(r.slot, r.site.LeaseWait)
	if leads {
		r.flight = f
		return nil, false
	}
	if r.alone && (r.slot == r.Key || r.Reloads()) { // That response will be no good to it.
		return nil, false
	}
	r.awaitFetch()
	for streaming := f.streaming; ; streaming = nil {
		select {
		case <-streaming:
			header := f.draft.Header
			if use, miss := e.use(r, f.draft); miss == policy.Purged {
				continue // The flight will count as failed.
			} else if use != policy.Serve {
				return nil, false
			}
			if r.Pin == nil && r.Selects(header) && !r.Confirms(200, header, e.cfg.Now()) && f.body.enter() {
				body := newTap(ctx, f.body)
				body.own, body.header = &r.Fetch, header
				return &Response{200, maps.Clone(header), body}, false
			}
		case <-f.landed:
			return nil, f.failed
		case <-time.After(time.Until(r.limit)):
			r.miss = policy.LeaseTimeout
			return nil, false
		case <-ctx.Done():
			return nil, false
		}
	}
}

// receive notes the body that the leader is storing.
func (f *flight) receive(body *spool) {
	if f != nil {
		f.owner.mu.Lock()
		defer f.owner.mu.Unlock()
		f.body = body
	}
}

// stream lets followers read that body, whose status is 200.
func (f *flight) stream(draft store.Record) {
	if f != nil {
		f.draft = draft
		close(f.streaming)
	}
}

// landing waits for a key's flight if its body has all come, and reports whether it
// did. The leader's caller has been answered by then, and may already be asking again.
func (fs *flights) landing(key digest.Key, patience time.Duration) bool {
	fs.mu.Lock()
	f := fs.byKey[key]
	landing := f != nil && f.body != nil && f.body.content().complete(f.body.length)
	fs.mu.Unlock()
	if landing {
		select {
		case <-f.landed:
		case <-time.After(patience):
		}
	}
	return landing
}

// land wakes the followers.
func (f *flight) land(failed bool) {
	if f == nil {
		return
	}
	f.owner.mu.Lock()
	defer f.owner.mu.Unlock()
	if f.owner.byKey[f.key] == f {
		delete(f.owner.byKey, f.key)
	}
	f.failed = failed
	close(f.landed)
}

// claims collapses the downloads of one chunk within this peer: one fetches it, and
// the others then find it in the store. Its zero value is ready for use.
type claims struct {
	mu   sync.Mutex
	byID map[chunk.ID]chan struct{}
}

// claim returns the function that ends the caller's claim, or nil if another has one.
func (c *claims) claim(id chunk.ID) (release func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byID[id] != nil {
		return nil
	}
	if c.byID == nil {
		c.byID = map[chunk.ID]chan struct{}{}
	}
	c.byID[id] = make(chan struct{})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.byID[id])
		delete(c.byID, id)
	}
}

// pending returns a channel that is closed when a chunk's claim ends, or nil.
func (c *claims) pending(id chunk.ID) <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byID[id]
}
