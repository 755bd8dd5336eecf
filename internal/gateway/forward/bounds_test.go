package forward

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestBeyond4096TunnelsTheAnswerIs503UntilOneEnds(t *testing.T) {
	tasks := task.NewGroup()
	defer tasks.Close()
	tunnels, ended := newTunnels(tasks), make(chan struct{}, 3)
	// All but one are only counted, as each would take four file descriptors.
	for n := range 4095 {
		select {
		case tunnels.open <- struct{}{}:
		default:
			t.Fatalf("there is room for only %d", n)
		}
	}
	target := swarmtest.NewOrigin(t, false, swarmtest.Static(nil))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tunnels.serve(w, r, dialer(true))
		ended <- struct{}{}
	}))
	t.Cleanup(server.Close)
	connect := func(want int) net.Conn {
		t.Helper()
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		swarmtest.Must(t, err)
		t.Cleanup(func() { conn.Close() })
		_, err = fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", target.Listener.Addr())
		swarmtest.Must(t, err)
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // The body is the tunnel.
		swarmtest.Must(t, err)
		if resp.StatusCode != want {
			t.Fatalf("got %d, want %d", resp.StatusCode, want)
		}
		return conn
	}

	last := connect(200)
	connect(503)
	<-ended
	last.Close()
	<-ended
	connect(200)
}
