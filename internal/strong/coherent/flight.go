package coherent

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
)

// A flight is a fetch that several readers share, as in package singleflight. Two readers of one key
// cannot always share, though. A fetch that began before the second reader came may be from before a
// write that this reader knows to be done. So a reader joins a flight only if it has not started yet,
// or the node can tell that nothing has changed since it started.
type flight struct {
	fetch   fetchFunc
	waiters int
	since   stamp
	cancel  context.CancelFunc // nil until it starts

	done  chan struct{}
	found sourcedEntry
	err   error
}

// A fetchFunc is told the node's stamp at its start.
type fetchFunc func(context.Context, stamp) (sourcedEntry, error)

func (f *flight) started() bool { return f.cancel != nil }

// maxFlights bounds the running flights of one key. Further readers share the next to start.
const maxFlights = 4

// A flightKey is a key, and the edge that is asked for it, if any. What is read for another edge
// never shares a flight through a third, or two edges could wait for each other.
type flightKey struct {
	key digest.Key
	via peer.ID
}

type flights struct {
	mu    sync.Mutex
	byKey map[flightKey]*flightQueue
}

// A flightQueue has the flights of one key. Only the latest takes new readers.
type flightQueue struct {
	running int
	latest  *flight
}

// share returns the result of fetch, or of another reader's that is as good.
func (r *role) share(ctx context.Context, key flightKey, slots []int, fetch fetchFunc) (sourcedEntry, error) {
	queue, f := r.joinFlight(key, slots, fetch)
	select {
	case <-f.done:
		return f.found, f.err
	case <-ctx.Done():
		r.leaveFlight(queue, f)
		return sourcedEntry{}, ctx.Err()
	}
}

func (r *role) joinFlight(key flightKey, slots []int, fetch fetchFunc) (*flightQueue, *flight) {
	r.flights.mu.Lock()
	defer r.flights.mu.Unlock()
	if r.flights.byKey == nil {
		r.flights.byKey = map[flightKey]*flightQueue{}
	}
	queue := r.flights.byKey[key]
	if queue == nil {
		queue = new(flightQueue)
		r.flights.byKey[key] = queue
	}
	f := queue.latest
	joinable := f != nil && (!f.started() || r.cache.unchangedSince(f.since, slots))
	if !joinable {
		f = &flight{fetch: fetch, done: make(chan struct{})}
		queue.latest = f
	}
	f.waiters++
	r.advance(key, queue)
	return queue, f
}

// leaveFlight cancels a flight when its last reader gives up.
func (r *role) leaveFlight(queue *flightQueue, f *flight) {
	r.flights.mu.Lock()
	defer r.flights.mu.Unlock()
	f.waiters--
	if f.waiters > 0 {
		return
	}
	if queue.latest == f {
		queue.latest = nil
	}
	if f.started() {
		f.cancel()
	}
}

// advance starts a waiting flight if there is room, and forgets an idle queue. Its caller holds the lock.
func (r *role) advance(key flightKey, queue *flightQueue) {
	if f := queue.latest; f != nil && !f.started() && queue.running < maxFlights {
		r.startFlight(key, queue, f)
	}
	if queue.running == 0 {
		delete(r.flights.byKey, key)
	}
}

func (r *role) startFlight(key flightKey, queue *flightQueue, f *flight) {
	ctx, cancel := context.WithCancel(r.tasks.Context())
	f.cancel = cancel
	f.since, _ = r.cache.state()
	if !r.tasks.Enter() {
		queue.latest = nil
		f.err = ErrOutside
		close(f.done)
		return
	}
	queue.running++
	go r.runFlight(ctx, key, queue, f)
}

func (r *role) runFlight(ctx context.Context, key flightKey, queue *flightQueue, f *flight) {
	defer r.tasks.Leave()
	f.found, f.err = f.fetch(ctx, f.since)
	r.flights.mu.Lock()
	defer r.flights.mu.Unlock()
	f.cancel()
	close(f.done)
	queue.running--
	if queue.latest == f {
		queue.latest = nil
	}
	r.advance(key, queue)
}
