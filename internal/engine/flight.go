package engine

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/policy"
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

	streaming chan struct{}
	header    policy.Header // set, like body, before streaming is closed
	body      *spool

	landed chan struct{}
	failed bool // set before landed is closed
}

// join returns the flight for a key, and whether the caller leads it.
func (fs *flights) join(key digest.Key) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.byKey[key]; f != nil {
		return f, false
	}
	if fs.byKey == nil {
		fs.byKey = map[digest.Key]*flight{}
	}
	fs.byKey[key] = &flight{owner: fs, key: key, streaming: make(chan struct{}), landed: make(chan struct{})}
	return fs.byKey[key], true
}

// board gives r the flight for its key, or else follows that flight. A follower is
// answered as soon as the leader's body starts to come from the origin. Otherwise
// board reports whether r should board again: if a leader fails one follower takes
// over, but if it succeeds and leaves them no copy, they all go on at once.
func (fs *flights) board(ctx context.Context, r *request) (shared *Response, again bool) {
	f, leads := fs.join(r.Key)
	if leads {
		r.flight = f
		return nil, false
	}
	r.awaitFetch()
	for streaming := f.streaming; ; streaming = nil {
		select {
		case <-streaming:
			if r.Pin == nil && r.Selects(f.header) && !r.NotModified(200, f.header) && f.body.enter() {
				return &Response{200, maps.Clone(f.header), newTap(ctx, f.body, &r.Fetch)}, false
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

// stream lets followers read the leader's response, whose status is 200.
func (f *flight) stream(header policy.Header, body *spool) {
	if f != nil {
		f.header, f.body = header, body
		close(f.streaming)
	}
}

// land wakes the followers.
func (f *flight) land(failed bool) {
	if f == nil {
		return
	}
	f.owner.mu.Lock()
	defer f.owner.mu.Unlock()
	delete(f.owner.byKey, f.key)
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
