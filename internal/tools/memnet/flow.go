package memnet

import (
	"io"
	"math"
	"sync"
	"time"
)

const (
	// sendBuffer is how much a connection takes before its writer has to wait.
	sendBuffer = 64 << 10
	// initialWindow is what a new connection sends in its first round trip (RFC 6928).
	initialWindow = 10 * packetSize
)

// A flow is one direction of a connection between two lines.
type flow struct {
	from, to *Line
	rtt      time.Duration
	lane     lane
	buffer   int

	// These are guarded by from.mu.
	queue   []outgoing
	queued  int
	room    sync.Cond
	turn    int64
	offered bool
	closed  bool

	// These belong to the goroutine that runs the line.
	delivered   int
	lastArrival time.Time
}

// An outgoing segment has its size on the line.
type outgoing struct {
	segment
	size int
}

func newFlow(from, to *Line, rtt time.Duration) *flow {
	return &flow{from: from, to: to, rtt: rtt, buffer: sendBuffer, lane: lane{news: make(chan struct{}, 1)}, room: sync.Cond{L: &from.mu}}
}

func onTheLine(size int) int { return size + packetOverhead*(1+size/packetSize) }

// write takes data over. It waits while the buffer is full.
func (f *flow) write(data []byte, size int) error {
	f.from.mu.Lock()
	defer f.from.mu.Unlock()
	for f.queued >= f.buffer && !f.closed {
		f.room.Wait()
	}
	if f.closed {
		return io.ErrClosedPipe
	}
	f.enqueue(outgoing{segment: segment{data: data}, size: onTheLine(size)})
	return nil
}

// close ends the flow after what is queued, or with drop set in place of that.
func (f *flow) close(drop bool) {
	f.from.mu.Lock()
	defer f.from.mu.Unlock()
	if f.closed && !drop {
		return
	}
	if drop {
		f.queue, f.queued = nil, 0
	}
	f.closed = true
	f.room.Broadcast()
	f.enqueue(outgoing{segment: segment{end: io.EOF}, size: packetOverhead})
}

func (f *flow) enqueue(s outgoing) {
	f.queue = append(f.queue, s)
	f.queued += s.size
	if !f.offered {
		f.from.offer(f)
	}
}

// take removes the first segment. The lock is held.
func (f *flow) take() outgoing {
	s := f.queue[0]
	f.queue[0], f.queue = outgoing{}, f.queue[1:]
	f.queued -= s.size
	f.room.Signal()
	return s
}

// deliver has a segment arrive, which leaves its line at some time.
func (f *flow) deliver(s outgoing, left time.Time) {
	paced := f.slowStart(f.delivered+s.size) - f.slowStart(f.delivered)
	f.delivered += s.size
	arrival := f.to.receive(s.size, left).Add(f.rtt / 2)
	f.lastArrival = later(arrival, later(f.lastArrival, time.Now().Add(f.rtt/2)).Add(paced))
	s.at = f.lastArrival.Round(resolution)
	f.lane.push(s.segment)
}

// slowStart returns how long a connection takes over its first bytes, beyond the trip itself. It
// sends twice as much in each round trip as in the last.
func (f *flow) slowStart(bytes int) time.Duration {
	rounds := math.Log2(1+float64(bytes)/initialWindow) - 1
	return time.Duration(max(rounds, 0) * float64(f.rtt))
}
