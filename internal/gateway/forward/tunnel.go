package forward

import (
	"context"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const maxTunnels = 4096

// tunnels answers CONNECT. It is safe for concurrent use.
type tunnels struct {
	tasks *task.Group
	// open has a token for each tunnel.
	open chan struct{}
}

func newTunnels(tasks *task.Group) *tunnels {
	return &tunnels{tasks: tasks, open: make(chan struct{}, maxTunnels)}
}

// serve returns when the tunnel has ended.
func (t *tunnels) serve(w http.ResponseWriter, r *http.Request, dialer *net.Dialer) {
	if _, _, err := net.SplitHostPort(r.Host); err != nil {
		http.Error(w, "crowdcache: CONNECT takes HOST:PORT", http.StatusBadRequest)
		return
	}
	select {
	case t.open <- struct{}{}:
		defer func() { <-t.open }()
	default:
		http.Error(w, "crowdcache: too many tunnels are open", http.StatusServiceUnavailable)
		return
	}

	// A client may close its half as soon as it has sent all, which would end the request's context.
	ctx := t.tasks.Context()
	server, err := dialer.DialContext(ctx, "tcp", r.Host)
	if err != nil {
		refuseDial(w, err)
		return
	}
	defer server.Close()
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		http.Error(w, "crowdcache: CONNECT needs HTTP/1.1", http.StatusHTTPVersionNotSupported)
		return
	}
	defer client.Close()
	closeBoth := func() {
		_ = client.Close()
		_ = server.Close()
	}
	defer context.AfterFunc(ctx, closeBoth)()

	if _, err := io.WriteString(client, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return
	}
	early := io.LimitReader(buffered, int64(buffered.Reader.Buffered()))
	var directions sync.WaitGroup
	directions.Go(func() { pipe(server, io.MultiReader(early, client), closeBoth) })
	pipe(client, server, closeBoth)
	directions.Wait()
}

// pipe copies one direction of a tunnel. Its end leaves the other open, and a failure does not.
func pipe(to net.Conn, from io.Reader, fail func()) {
	_, err := io.Copy(to, from)
	half, canCloseHalf := to.(interface{ CloseWrite() error })
	if err != nil || !canCloseHalf {
		fail()
		return
	}
	_ = half.CloseWrite() // If it fails, so does the other direction.
}
