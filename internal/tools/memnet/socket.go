package memnet

import (
	"bytes"
	"context"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// maxSegment is the most that a stream sends in one turn.
const maxSegment = 16 << 10

// A socket is one end of a connection between two lines.
type socket struct {
	in, out *flow
	closing sync.Once
}

func newSockets(a, b *Line, rtt time.Duration) (atA, atB *socket) {
	there, back := newFlow(a, b, rtt), newFlow(b, a, rtt)
	return &socket{in: back, out: there}, &socket{in: there, out: back}
}

// close also stops the other end from sending any more.
func (s *socket) close(drop bool) {
	s.closing.Do(func() {
		s.out.close(drop)
		s.in.close(true)
		s.in.lane.change(func() { s.in.lane.broken, s.in.lane.segments = true, nil })
	})
}

// Channel returns the ends of a data channel. The time to open one is the caller's to charge.
func Channel(a, b *Line, rtt time.Duration) (atA, atB link.Conn) {
	near, far := newSockets(a, b, rtt)
	return channel{near}, channel{far}
}

type channel struct{ *socket }

func (c channel) Send(packet []byte) error { return c.out.write(packet, len(packet)) }
func (c channel) Receive() ([]byte, error) { return c.in.lane.receive() }
func (c channel) Close()                   { c.close(true) }

// A Listener is a [net.Listener] on a line.
type Listener struct {
	// Buffered has a write to one of its connections never wait. It must be set before any is dialled.
	Buffered bool

	line      *Line
	handshake int
	conns     chan net.Conn
	closed    context.Context
	close     context.CancelFunc
}

// Listen returns a listener that sends some bytes to open each connection, as TLS does.
func (l *Line) Listen(handshake int) *Listener {
	closed, cancel := context.WithCancel(context.Background())
	return &Listener{line: l, handshake: handshake, conns: make(chan net.Conn), closed: closed, close: cancel}
}

// Dial opens a connection from a line. That takes two round trips: TCP's, and that of TLS 1.3.
func (l *Listener) Dial(ctx context.Context, from *Line, rtt time.Duration) (net.Conn, error) {
	if !task.Sleep(ctx, 3*rtt/2) {
		return nil, ctx.Err()
	}
	client, server := newSockets(from, l.line, rtt)
	if l.Buffered {
		server.out.buffer = math.MaxInt
	}
	stop := context.AfterFunc(ctx, func() { client.close(true) })
	defer stop()
	_ = server.out.write(nil, l.handshake) // If it fails, so does the next line.
	if _, err := client.in.lane.receive(); err != nil {
		return nil, err
	}
	select {
	case l.conns <- &streamConn{socket: server}:
		return &streamConn{socket: client}, nil
	case <-l.closed.Done():
		client.close(true)
		return nil, net.ErrClosed
	}
}

func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *Listener) Close() error {
	l.close()
	return nil
}

func (l *Listener) Addr() net.Addr { return l.line.tcpAddr() }

func (l *Line) tcpAddr() net.Addr { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(l.addr, 443)) }

// A streamConn is a [net.Conn] whose writes have no deadline.
type streamConn struct {
	*socket
	unread []byte
}

func (c *streamConn) Read(p []byte) (n int, err error) {
	if len(c.unread) == 0 {
		c.unread, err = c.in.lane.receive()
	}
	n = copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, err
}

func (c *streamConn) Write(p []byte) (n int, err error) {
	for n < len(p) {
		part := p[n:min(len(p), n+maxSegment)]
		if err := c.out.write(bytes.Clone(part), len(part)); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

func (c *streamConn) Close() error {
	c.close(false)
	return nil
}

func (c *streamConn) LocalAddr() net.Addr  { return c.out.from.tcpAddr() }
func (c *streamConn) RemoteAddr() net.Addr { return c.out.to.tcpAddr() }

func (c *streamConn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *streamConn) SetWriteDeadline(time.Time) error { return nil }

func (c *streamConn) SetReadDeadline(t time.Time) error {
	c.in.lane.change(func() { c.in.lane.deadline = t })
	return nil
}
