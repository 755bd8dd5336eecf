package front

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// stallTimeout is how long a client may take none of a response, or send none of its request's body.
const stallTimeout = time.Minute

// headerBytes is about what a response's header takes on the link.
const headerBytes = 200

// A client is the [http.ResponseWriter] of one request. It counts what is sent, and gives up on a client
// that stalls. A response may be silent for as long as it likes, as an event stream is.
type client struct {
	http.ResponseWriter
	control *http.ResponseController
	// multiplexed is set if a write deadline would end the response even while nothing is written.
	multiplexed bool
	total       *atomic.Int64

	start time.Time
	// deadlineSet is when the write deadline last was, unless that has been lifted.
	deadlineSet time.Time
	status      int
	bytes       int64
}

// newClient also puts a limit on the reading of r's body.
func newClient(w http.ResponseWriter, r *http.Request, total *atomic.Int64) *client {
	c := &client{
		ResponseWriter: w,
		control:        http.NewResponseController(w),
		multiplexed:    r.ProtoMajor > 1,
		total:          total,
		start:          time.Now(),
	}
	if r.ContentLength != 0 {
		r.Body = &requestBody{ReadCloser: r.Body, control: c.control}
	}
	return c
}

func (c *client) WriteHeader(status int) {
	if c.status < 200 {
		c.status = status
	}
	c.ResponseWriter.WriteHeader(status)
}

func (c *client) Write(p []byte) (int, error) {
	if c.status < 200 {
		c.status = http.StatusOK
	}
	c.beginWrite()
	defer c.endWrite()
	n, err := c.ResponseWriter.Write(p)
	c.bytes += int64(n)
	c.total.Add(int64(n))
	return n, err
}

// FlushError is for [http.ResponseController].
func (c *client) FlushError() error {
	c.beginWrite()
	defer c.endWrite()
	return c.control.Flush()
}

// Hijack hands the connection over, as for a WebSocket. The limits and the count end there.
func (c *client) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	c.status = http.StatusSwitchingProtocols
	return c.control.Hijack()
}

func (c *client) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// isShared reports whether the response was a copy, or could become one.
func (c *client) isShared() bool {
	statuses := c.Header()["Cache-Status"]
	if len(statuses) == 0 {
		return false
	}
	reason, forwarded := policy.ForwardReason(statuses[len(statuses)-1])
	return !forwarded || reason.Shareable()
}

// finish is called when the handler returns, and net/http is about to send the rest.
func (c *client) finish() {
	c.total.Add(headerBytes)
	if c.status != http.StatusSwitchingProtocols {
		c.beginWrite()
	}
}

// Deadlines fail only on a server that has none, and a client is then not limited.

func (c *client) beginWrite() {
	if time.Since(c.deadlineSet) < time.Second {
		return
	}
	c.deadlineSet = time.Now()
	_ = c.control.SetWriteDeadline(c.deadlineSet.Add(stallTimeout))
}

func (c *client) endWrite() {
	if c.multiplexed {
		c.deadlineSet = time.Time{}
		_ = c.control.SetWriteDeadline(time.Time{})
	}
}

type requestBody struct {
	io.ReadCloser
	control *http.ResponseController
}

func (b *requestBody) Read(p []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(stallTimeout))
	n, err := b.ReadCloser.Read(p)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
