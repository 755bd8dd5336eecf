package engine

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// forever is longer than any process runs.
const forever time.Duration = 1 << 62

// A flightGroup is a singleflight: it collapses the requests for one key within this peer, as
// leases do across peers. Unlike x/sync's, it lets followers read the leader's body as it
// arrives. Its zero value is ready for use, and it is safe for concurrent use.
type flightGroup struct {
	mu    sync.Mutex
	byKey map[digest.Key]*flight
}

// A flight is one leader's attempt to get a key's response. The leader must end it, and only the first end counts.
type flight struct {
	group *flightGroup
	key   digest.Key
	began time.Time

	// These two are guarded by group.mu until streaming is closed.
	receiving bool
	body      *spool

	streaming chan struct{}
	draft     store.Record // set before streaming is closed

	done          chan struct{}
	ended, failed bool // set before done is closed
}

// solo returns a flight that nobody can follow.
func (g *flightGroup) solo() *flight {
	return &flight{group: g, began: time.Now(), streaming: make(chan struct{}), done: make(chan struct{})}
}

// join returns the flight for a key, and whether the caller leads it. A flight that has had no
// response for as long as patience is left to itself, and the caller leads a new one.
func (g *flightGroup) join(key digest.Key, patience time.Duration) (f *flight, leads bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f, ok := g.byKey[key]
	if ok && (f.receiving || time.Since(f.began) < patience) {
		return f, false
	}
	if g.byKey == nil {
		g.byKey = map[digest.Key]*flight{}
	}
	f = g.solo()
	f.key = key
	g.byKey[key] = f
	return f, true
}

// isFlying reports whether a key has a flight.
func (g *flightGroup) isFlying(key digest.Key) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.byKey[key] != nil
}

// finishing returns a key's flight if its body has all come.
func (g *flightGroup) finishing(key digest.Key) (*flight, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f, ok := g.byKey[key]
	return f, ok && f.receiving && f.body.complete()
}

// receive notes the body that the leader is storing.
func (f *flight) receive(body *spool) {
	f.group.mu.Lock()
	defer f.group.mu.Unlock()
	f.receiving, f.body = true, body
}

// stream lets followers read that body, whose status is 200.
func (f *flight) stream(draft store.Record) {
	f.draft = draft
	close(f.streaming)
}

// await returns when the flight has ended, or ctx is done.
func (f *flight) await(ctx context.Context) {
	select {
	case <-f.done:
	case <-ctx.Done():
	}
}

// finish ends the flight. Its followers look in the store, and go on alone if they must.
func (f *flight) finish() { f.end(false) }

// fail ends the flight, and has one of its followers take over.
func (f *flight) fail() { f.end(true) }

func (f *flight) end(failed bool) {
	f.group.mu.Lock()
	defer f.group.mu.Unlock()
	if f.ended {
		return
	}
	if f.group.byKey[f.key] == f {
		delete(f.group.byKey, f.key)
	}
	f.ended, f.failed = true, failed
	close(f.done)
}
