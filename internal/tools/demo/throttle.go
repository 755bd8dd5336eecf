package demo

import (
	"net"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// packetSize is what a connection sends before the next has its turn.
const packetSize = 4 << 10

// A throttle is a listener whose connections share one slow link. It counts what they send.
type throttle struct {
	net.Listener
	limiter *rate.Limiter
	sent    atomic.Int64
}

func newThrottle(l net.Listener, bytesPerSecond float64) *throttle {
	return &throttle{Listener: l, limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), packetSize)}
}

func (t *throttle) Accept() (net.Conn, error) {
	conn, err := t.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &throttledConn{Conn: conn, link: t}, nil
}

type throttledConn struct {
	net.Conn
	link *throttle
}

func (c *throttledConn) Write(p []byte) (written int, err error) {
	for packet := range slices.Chunk(p, packetSize) {
		time.Sleep(c.link.limiter.ReserveN(time.Now(), len(packet)).Delay())
		n, err := c.Conn.Write(packet)
		written += n
		c.link.sent.Add(int64(n))
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
