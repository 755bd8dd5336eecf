package front

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// oneConn is a listener that has one connection.
type oneConn struct {
	net.Listener
	conns chan net.Conn
}

func (l oneConn) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (oneConn) Close() error { return nil }

// ask sends a request's bytes to a handler. It returns the client's end, and what the handler returns.
func ask(t *testing.T, request string, handle func(*client, *http.Request) error) (net.Conn, <-chan error) {
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close() })
	l, result := oneConn{conns: make(chan net.Conn, 1)}, make(chan error, 1)
	l.conns <- far
	close(l.conns)
	_ = http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := newClient(w, r, new(atomic.Int64))
		defer c.finish()
		result <- handle(c, r)
	}))
	_, err := io.WriteString(near, request)
	swarmtest.Must(t, err)
	return near, result
}

func TestAClientThatStallsIsDropped(t *testing.T) {
	for request, handle := range map[string]func(*client, *http.Request) error{
		"GET / HTTP/1.1\r\nHost: a\r\n\r\n": func(c *client, _ *http.Request) error {
			_, err := c.Write(make([]byte, 1<<20))
			return err
		},
		"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf": func(_ *client, r *http.Request) error {
			_, err := io.ReadAll(r.Body)
			return err
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			_, result := ask(t, request, handle)
			if err := <-result; !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != stallTimeout {
				t.Errorf("%.4s: %v after %v", request, err, time.Since(start))
			}
		})
	}
}

func TestAResponseMayBeSilentForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := ask(t, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na", func(c *client, r *http.Request) error {
			_, _ = io.ReadAll(r.Body)
			for range 2 {
				_, _ = io.WriteString(c, "event ")
				_ = c.FlushError()
				time.Sleep(10 * stallTimeout)
			}
			if r.Context().Err() == nil {
				_, _ = io.WriteString(c, "end")
			}
			return nil
		})
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		swarmtest.Must(t, err)
		defer resp.Body.Close()
		if body, err := io.ReadAll(resp.Body); err != nil || string(body) != "event event end" {
			t.Errorf("got %q, %v", body, err)
		}
	})
}
