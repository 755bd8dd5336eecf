// Package gather sends an HTTP/1 response that is in memory with one system call.
//
// net/http sends the header and the first 4 KB by themselves, and then each write. For a
// cache's hits those calls, and the client's waking for each, are most of the work.
package gather

import (
	"context"
	"net"
	"net/http"
	"slices"
	"syscall"
)

// Serve is server.Serve, on connections that [Write] can use.
func Serve(server *http.Server, l net.Listener) error {
	server.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, c)
	}
	return server.Serve(listener{l})
}

type connKey struct{}

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if tcp, ok := c.(tcpConn); ok {
		return &conn{tcpConn: tcp}, err
	}
	return c, err
}

// A tcpConn is a [net.TCPConn], or a type that embeds one.
type tcpConn interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// A conn is written by one goroutine at a time, as HTTP/1 has one response at a time.
type conn struct {
	tcpConn
	gathering bool
	gathered  net.Buffers
	// lent is the part being written, which stays as it is until it has been sent.
	lent []byte
	// copied has whatever came from net/http's own buffers.
	copied []byte
}

func (c *conn) Write(p []byte) (int, error) {
	if !c.gathering || len(p) == 0 {
		return c.tcpConn.Write(p)
	}
	if len(c.lent) == 0 || &p[len(p)-1] != &c.lent[len(c.lent)-1] {
		c.copied = append(c.copied, p...)
		p = slices.Clip(c.copied[len(c.copied)-len(p):])
	}
	c.gathered = append(c.gathered, p)
	return len(p), nil
}

// Write sends w's header and then the parts, which must not change meanwhile. It reports
// false, and does nothing, if r did not come over plain TCP by way of [Serve].
func Write(w http.ResponseWriter, r *http.Request, parts [][]byte) bool {
	c, ok := r.Context().Value(connKey{}).(*conn)
	if !ok || r.ProtoMajor != 1 {
		return false
	}
	c.gathering = true
	for _, part := range parts {
		c.lent = part
		_, _ = w.Write(part) // Nothing is sent yet, so nothing can fail.
	}
	_ = http.NewResponseController(w).Flush()

	if unsent := c.gathered; len(unsent) > 0 {
		if _, err := unsent.WriteTo(c.tcpConn); err != nil {
			_ = c.Close() // net/http takes the response for sent, and would send the next.
		}
	}
	clear(c.gathered)
	c.gathering = false
	c.lent = nil
	c.gathered = c.gathered[:0]
	c.copied = c.copied[:0]
	return true
}
