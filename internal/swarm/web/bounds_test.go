package web

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A pipeWriter answers a WebSocket's handshake on one end of a pipe.
type pipeWriter struct {
	*httptest.ResponseRecorder
	conn net.Conn
}

func (w pipeWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	response := &http.Response{StatusCode: w.Code, Header: w.Header(), ProtoMajor: 1, ProtoMinor: 1}
	return w.conn, bufio.NewReadWriter(bufio.NewReader(w.conn), bufio.NewWriter(w.conn)), response.Write(w.conn)
}

// arrivalTimes has a browser send packets as fast as it can, and returns when the node took each, on synctest's clock.
func arrivalTimes(t *testing.T, count, size int) (times []time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		start := time.Now()
		var serving sync.WaitGroup
		serving.Go(func() {
			request, err := http.ReadRequest(bufio.NewReader(far))
			if err != nil {
				t.Error(err)
				return
			}
			serveSocket(pipeWriter{httptest.NewRecorder(), far}, request, func(conn link.Conn) {
				for _, err := conn.Receive(); err == nil; _, err = conn.Receive() {
					times = append(times, time.Since(start).Round(time.Millisecond))
				}
			})
		})
		dial := func(context.Context, string, string) (net.Conn, error) { return near, nil }
		browser, err := Dial(t.Context(), &http.Client{Transport: &http.Transport{DialContext: dial}}, "ws://127.0.0.1/ws")
		swarmtest.Must(t, err)
		packet := make([]byte, size)
		for range count {
			swarmtest.Must(t, browser.Send(packet))
		}
		browser.Close()
		serving.Wait()
	})
	if len(times) != count {
		t.Fatalf("%d of %d packets arrived", len(times), count)
	}
	return times
}

func TestABrowserIsSlowedTo500MessagesASecondAfterABurstOf2000(t *testing.T) {
	times := arrivalTimes(t, 2000+500, 1)
	if times[1999] != 0 || times[2000] == 0 || times[2499] != time.Second {
		t.Errorf("the burst ended at %v, the next came at %v, and the last at %v", times[1999], times[2000], times[2499])
	}
}

func TestABrowserIsSlowedTo16MiBASecond(t *testing.T) {
	times := arrivalTimes(t, 32, 1<<20)
	if times[15] != 0 || times[16] == 0 || times[31] != time.Second {
		t.Errorf("16 MiB had come at %v, 17 at %v, and 32 at %v", times[15], times[16], times[31])
	}
}
