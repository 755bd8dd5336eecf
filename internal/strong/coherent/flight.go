package coherent

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
)

// Two readers of one key cannot always share a fetch. One that began before the second reader
// came may be from before a write that this reader knows to be done. So a reader boards a flight
// only if it has not left yet, or the node can vouch that nothing has changed since it left.

// maxFlights bounds the flights of one key. Further readers share the next to leave.
const maxFlights = 4

// A course is a key, and the edge that is asked for it, if any. What is read for another edge
// never shares a flight through a third, or two edges could wait for each other.
type course struct {
	key digest.Key
	via peer.ID
}

type flights struct {
	mu    sync.Mutex
	byKey map[course]*runway
}

type runway struct {
	flying int
	latest *flight
}

type flight struct {
	fetch  func(context.Context, stamp) (finding, error)
	riders int
	since  stamp
	cancel context.CancelFunc // nil until it leaves

	landed chan struct{}
	found  finding
	err    error
}

// share returns the result of fetch, or of another reader's that is as good. fetch is told
// the node's stamp at its start.
func (r *role) share(ctx context.Context, key course, slots []int, fetch func(context.Context, stamp) (finding, error)) (finding, error) {
	r.flights.mu.Lock()
	if r.flights.byKey == nil {
		r.flights.byKey = map[course]*runway{}
	}
	way := r.flights.byKey[key]
	if way == nil {
		way = new(runway)
		r.flights.byKey[key] = way
	}
	f := way.latest
	if f == nil || f.cancel != nil && !r.cache.vouches(f.since, slots) {
		f = &flight{fetch: fetch, landed: make(chan struct{})}
		way.latest = f
	}
	f.riders++
	r.dispatch(key, way)
	r.flights.mu.Unlock()

	select {
	case <-f.landed:
		return f.found, f.err
	case <-ctx.Done():
	}
	r.flights.mu.Lock()
	defer r.flights.mu.Unlock()
	if f.riders--; f.riders == 0 {
		if way.latest == f {
			way.latest = nil
		}
		if f.cancel != nil {
			f.cancel()
		}
	}
	return finding{}, ctx.Err()
}

// dispatch lets a waiting flight leave if there is room. Its caller holds the lock.
func (r *role) dispatch(key course, way *runway) {
	if f := way.latest; f != nil && f.cancel == nil && way.flying < maxFlights {
		var ctx context.Context
		ctx, f.cancel = context.WithCancel(r.tasks.Context())
		f.since, _ = r.cache.state()
		if r.tasks.Enter() {
			way.flying++
			go r.fly(ctx, key, way, f)
		} else {
			way.latest, f.err = nil, ErrOutside
			close(f.landed)
		}
	}
	if way.flying == 0 {
		delete(r.flights.byKey, key)
	}
}

func (r *role) fly(ctx context.Context, key course, way *runway, f *flight) {
	defer r.tasks.Leave()
	f.found, f.err = f.fetch(ctx, f.since)
	r.flights.mu.Lock()
	defer r.flights.mu.Unlock()
	f.cancel()
	close(f.landed)
	if way.flying--; way.latest == f {
		way.latest = nil
	}
	r.dispatch(key, way)
}
