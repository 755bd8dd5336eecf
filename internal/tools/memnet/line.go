package memnet

import (
	"container/heap"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// packetOverhead is the headers of IP and TCP, with a share of TLS's framing.
	packetOverhead = 60
	// resolution is that of a line's clock. Events within it happen together, which is much cheaper.
	resolution = time.Millisecond
)

// A Line joins one machine to the Internet. Its connections share its uplink equally, and are held
// back when that is full. It is safe for concurrent use.
type Line struct {
	addr          netip.Addr
	up, down      float64 // bytes a second
	sent, payload atomic.Int64

	mu sync.Mutex
	// ready has the flows with something to send. This is self-clocked fair queueing, and
	// round is the turn of the segment that was sent last.
	ready   flowHeap
	round   int64
	sending bool
	// When each direction will have finished with what it has been given.
	upFree, downFree time.Time
}

// NewLine takes rates in bytes a second.
func NewLine(addr netip.Addr, up, down float64) *Line { return &Line{addr: addr, up: up, down: down} }

// Addr returns the machine's address.
func (l *Line) Addr() netip.Addr { return l.addr }

// Sent returns all the bytes that the line has sent, and how many of those were neither packet
// headers nor handshakes.
func (l *Line) Sent() (all, payload int64) { return l.sent.Load(), l.payload.Load() }

// Stall has nothing pass either way for a time.
func (l *Line) Stall(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	until := time.Now().Add(d)
	l.upFree, l.downFree = later(l.upFree, until), later(l.downFree, until)
}

// SendDatagram charges the line for a packet that goes to nobody.
func (l *Line) SendDatagram(size int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.occupyUplink(size + packetOverhead)
}

// offer has a flow's first segment wait its turn. The lock is held.
func (l *Line) offer(f *flow) {
	f.turn = l.round + int64(f.queue[0].size)
	f.offered = true
	heap.Push(&l.ready, f)
	if !l.sending {
		l.sending = true
		go l.run()
	}
}

// run sends until nothing is left.
func (l *Line) run() {
	for {
		f, s, left, ok := l.next()
		if !ok {
			return
		}
		f.deliver(s, left)
		time.Sleep(time.Until(left.Truncate(resolution)))
	}
}

// next takes the segment whose turn it is, and returns when that will have left.
func (l *Line) next() (f *flow, s outgoing, left time.Time, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.ready) > 0 {
		f, _ = heap.Pop(&l.ready).(*flow)
		f.offered = false
		if len(f.queue) == 0 { // It has been dropped.
			continue
		}
		l.round = f.turn
		s = f.take()
		if len(f.queue) > 0 {
			l.offer(f)
		}
		l.payload.Add(int64(len(s.data)))
		return f, s, l.occupyUplink(s.size), true
	}
	l.sending = false
	return nil, outgoing{}, time.Time{}, false
}

// occupyUplink returns when some bytes will have left. The lock is held.
func (l *Line) occupyUplink(size int) time.Time {
	l.sent.Add(int64(size))
	l.upFree = later(l.upFree, time.Now()).Add(transferTime(size, l.up))
	return l.upFree
}

// receive returns when some bytes will be through the downlink, if they left their sender at some time.
func (l *Line) receive(size int, left time.Time) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.downFree = later(l.downFree, time.Now()).Add(transferTime(size, l.down))
	return later(l.downFree, left)
}

func transferTime(size int, perSecond float64) time.Duration {
	return time.Duration(float64(size) / perSecond * float64(time.Second))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// A flowHeap has the flow with the earliest turn first.
type flowHeap []*flow

func (h flowHeap) Len() int           { return len(h) }
func (h flowHeap) Less(i, j int) bool { return h[i].turn < h[j].turn }
func (h flowHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }

func (h *flowHeap) Push(item any) {
	f, _ := item.(*flow)
	*h = append(*h, f)
}

func (h *flowHeap) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return f
}
