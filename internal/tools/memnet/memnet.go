// Package memnet is a network in memory, with delay, bandwidth and loss. Its hosts
// stand in for libp2p's transports and nothing more: what runs on them is real.
//
// A [Machine]'s uplink is an endless queue, which is cheap and suits links that have room. A [Line]
// is for links that fill.
package memnet

import (
	"encoding/binary"
	"io"
	"math/cmplx"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// packetSize is the unit of loss. A write that fits one packet also skips its
// sender's queue, as it would under fair queueing.
const packetSize = 1400

// A Network is safe for concurrent use.
type Network struct {
	// RTT is the round trip between any two machines, besides their distance.
	RTT time.Duration
	// Loss is the share of packets lost. Each loss delays its stream by a round trip.
	Loss float64

	hosts    sync.Map // of *Host, by peer.ID
	machines atomic.Uint32
}

// A Machine is one end of links, which share its uplink.
type Machine struct {
	net       *Network
	addr      netip.Addr
	perSecond float64      // bytes
	side      atomic.Int64 // of a partition, or vanished
	received  atomic.Int64
	// At is where it lies on a plane, in nanoseconds of round trip. Set it before any use.
	At complex128

	mu   sync.Mutex
	free time.Time // when the uplink has sent all that is queued
}

// NewMachine returns a machine with an uplink of the given bits a second.
func (n *Network) NewMachine(uplink float64) *Machine {
	addr := netip.MustParseAddr("2001:db8::").As16() // for documentation, and never dialled
	binary.BigEndian.PutUint32(addr[12:], n.machines.Add(1))
	return &Machine{net: n, addr: netip.AddrFrom16(addr), perSecond: uplink / 8}
}

const vanished = -1

// Vanish cuts the machine off without a word: nothing to or from it arrives.
func (m *Machine) Vanish() { m.side.Store(vanished) }

// Partition leaves the machine in touch only with those on the same side. All start on side 0.
func (m *Machine) Partition(side int) { m.side.Store(int64(side)) }

func (m *Machine) reaches(other *Machine) bool {
	side := m.side.Load()
	return side != vanished && side == other.side.Load()
}

// Received counts the writes that have been sent its way, but for those that a partition took.
func (m *Machine) Received() int64 { return m.received.Load() }

// RTT returns the round trip to another machine.
func (m *Machine) RTT(other *Machine) time.Duration {
	return m.net.RTT + time.Duration(cmplx.Abs(m.At-other.At))
}

// arrival returns when bytes sent now will have reached the other end.
func (m *Machine) arrival(other *Machine, size int) time.Time {
	sent := time.Now()
	if size > packetSize {
		m.mu.Lock()
		if m.free.After(sent) {
			sent = m.free
		}
		sent = sent.Add(time.Duration(float64(size) / m.perSecond * float64(time.Second)))
		m.free = sent
		m.mu.Unlock()
	}
	delay := m.RTT(other) / 2
	for ; m.net.Loss > 0 && size > 0; size -= packetSize {
		if rand.Float64() < m.net.Loss {
			delay += m.RTT(other)
		}
	}
	return sent.Add(delay)
}

// A lane carries writes one way, in order. It has one reader.
type lane struct {
	from, to *Machine
	news     chan struct{}

	mu       sync.Mutex
	segments []segment
	broken   bool // by the reader's own side
	deadline time.Time
}

type segment struct {
	data []byte
	end  error
	at   time.Time
}

func newLane(from, to *Machine) *lane { return &lane{from: from, to: to, news: make(chan struct{}, 1)} }

func (l *lane) change(f func()) {
	l.mu.Lock()
	f()
	l.mu.Unlock()
	select {
	case l.news <- struct{}{}:
	default:
	}
}

// send takes data over, or with end set, ends the lane.
func (l *lane) send(data []byte, end error) {
	if l.from.reaches(l.to) {
		if end == nil {
			l.to.received.Add(1)
		}
		l.push(segment{data, end, l.from.arrival(l.to, len(data))})
	}
}

func (l *lane) push(s segment) {
	l.change(func() { l.segments = append(l.segments, s) })
}

func (l *lane) receive() ([]byte, error) {
	for {
		l.mu.Lock()
		broken, wake, now := l.broken, l.deadline, time.Now()
		if len(l.segments) > 0 && !broken {
			s := l.segments[0]
			if !s.at.After(now) {
				if s.end == nil {
					l.segments[0], l.segments = segment{}, l.segments[1:]
				}
				l.mu.Unlock()
				return s.data, s.end
			}
			if wake.IsZero() || s.at.Before(wake) {
				wake = s.at
			}
		}
		l.mu.Unlock()
		switch {
		case broken:
			return nil, network.ErrReset
		case wake.IsZero():
			<-l.news
		case !wake.After(now):
			return nil, os.ErrDeadlineExceeded
		default:
			timer := time.NewTimer(wake.Sub(now))
			select {
			case <-l.news:
			case <-timer.C:
			}
			timer.Stop()
		}
	}
}

// An end is one side of a pair of lanes.
type end struct {
	in, out *lane
	closed  atomic.Bool
}

func (e *end) write(data []byte) error {
	if e.closed.Load() {
		return io.ErrClosedPipe
	}
	e.out.send(data, nil)
	return nil
}

func (e *end) close(how error) {
	if !e.closed.Swap(true) {
		e.out.send(nil, how)
		e.in.change(func() { e.in.broken, e.in.segments = true, nil })
	}
}

// Pipe returns the ends of a WebSocket or a data channel between two machines. The
// time to open one is the caller's to charge.
func Pipe(a, b *Machine) (atA, atB link.Conn) {
	there, back := newLane(a, b), newLane(b, a)
	return &packets{end{in: back, out: there}}, &packets{end{in: there, out: back}}
}

type packets struct{ end }

func (p *packets) Send(packet []byte) error { return p.write(packet) }
func (p *packets) Receive() ([]byte, error) { return p.in.receive() }
func (p *packets) Close()                   { p.close(io.EOF) }
