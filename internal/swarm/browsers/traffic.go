package browsers

import (
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// A browser's report of what it has received is believed up to this rate, in bytes a second.
const maxReportedRate, maxReported = 16 << 20, 256 << 20

// traffic counts the bytes that reach a node's browsers, and their requests. It is safe for concurrent use.
type traffic struct{ sent, fromPeers, requests atomic.Int64 }

// count returns conn with what is sent on it counted.
func (t *traffic) count(conn link.Conn) link.Conn { return countedConn{Conn: conn, sent: &t.sent} }

func newReportLimiter() *rate.Limiter { return rate.NewLimiter(maxReportedRate, maxReported) }

// noteReport adds what a browser says that it has had from other browsers.
func (t *traffic) noteReport(limiter *rate.Limiter, received int64) {
	if received <= maxReported && limiter.AllowN(time.Now(), int(received)) {
		t.fromPeers.Add(received)
	}
}

type countedConn struct {
	link.Conn
	sent *atomic.Int64
}

func (c countedConn) Send(packet []byte) error {
	c.sent.Add(int64(len(packet)))
	return c.Conn.Send(packet)
}
