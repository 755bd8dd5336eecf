package main

import (
	"bufio"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A pipeListener has connections in memory, so that their deadlines are on synctest's clock.
type pipeListener struct {
	conns chan net.Conn
	once  sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.conns) })
	return nil
}

func (*pipeListener) Addr() net.Addr { return new(net.TCPAddr) }

// atEndpoint gives a test a connection to an endpoint that answers 200 to everything.
func atEndpoint(t *testing.T, test func(*testing.T, net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		l := &pipeListener{conns: make(chan net.Conn, 1)}
		l.conns <- far
		e := &endpoint{flag: "gateway", listener: l, handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})}
		served := make(chan error)
		go func() { served <- e.serve(t.Context(), time.Second, slog.New(slog.DiscardHandler)) }()
		t.Cleanup(func() { swarmtest.Must(t, <-served) })
		defer near.Close()
		swarmtest.Must(t, near.SetDeadline(time.Now().Add(time.Hour)))
		test(t, near)
	})
}

// statusAfter sends text, which the server may not read to its end, and returns the status of the response.
func statusAfter(t *testing.T, conn net.Conn, text string) int {
	t.Helper()
	go func() { _, _ = io.WriteString(conn, text) }()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	swarmtest.Must(t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}

const unendedRequest = "GET / HTTP/1.1\r\nHost: a\r\n"

func TestARequestsHeadersMayTake1MiB(t *testing.T) {
	// net/http allows 4 KiB more, for its buffer.
	for size, want := range map[int]int{1 << 20: 200, 1<<20 + 4<<10 + 1: 431} {
		atEndpoint(t, func(t *testing.T, conn net.Conn) {
			filler := strings.Repeat("x", size-len(unendedRequest+"A: \r\n\r\n"))
			if got := statusAfter(t, conn, unendedRequest+"A: "+filler+"\r\n\r\n"); got != want {
				t.Errorf("%d bytes got %d, want %d", size, got, want)
			}
		})
	}
}

func TestARequestsHeadersMustArriveWithin30Seconds(t *testing.T) {
	atEndpoint(t, func(t *testing.T, conn net.Conn) {
		_, err := io.WriteString(conn, unendedRequest)
		swarmtest.Must(t, err)
		time.Sleep(30*time.Second - time.Millisecond)
		if got := statusAfter(t, conn, "\r\n"); got != 200 {
			t.Errorf("just in time, it got %d", got)
		}
	})
	atEndpoint(t, func(t *testing.T, conn net.Conn) {
		_, err := io.WriteString(conn, unendedRequest)
		swarmtest.Must(t, err)
		expectClosedAfter(t, conn, 30*time.Second)
	})
}

func TestAnIdleConnectionIsClosedAfter2Minutes(t *testing.T) {
	atEndpoint(t, func(t *testing.T, conn net.Conn) {
		statusAfter(t, conn, unendedRequest+"\r\n")
		expectClosedAfter(t, conn, 2*time.Minute)
	})
}

func expectClosedAfter(t *testing.T, conn net.Conn, want time.Duration) {
	t.Helper()
	start := time.Now()
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || time.Since(start) != want {
		t.Errorf("%v after %v, want the end after %v", err, time.Since(start), want)
	}
}
