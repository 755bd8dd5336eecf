// Package web is a node's face to browsers: the WebSocket endpoint, the shim's
// files, the time, and STUN.
package web

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

const (
	subprotocol = "crowdcache.1"

	// A client that sends faster than this is made to wait. It allows for a page
	// with hundreds of objects, and for uploading chunks.
	packetsPerSecond, packetBurst = 500, 2000
	bytesPerSecond, byteBurst     = 16 << 20, 16 << 20
	// idleTimeout is long enough for a hidden tab's heartbeat, which the browser
	// may hold back for a minute.
	idleTimeout  = 3 * time.Minute
	writeTimeout = 30 * time.Second
)

// Config describes an endpoint.
type Config struct {
	// Attach serves a browser's connection. Addrs returns the node's multiaddrs.
	Attach func(link.Conn)
	Addrs  func() []string
	Health *health.State
	// Memory is what the process may use, in bytes.
	Memory   int64
	Refusals *refusal.Counter
}

// Handler returns the endpoint.
func Handler(cfg Config) http.Handler {
	clients := newClients(cfg.Memory, cfg.Refusals)
	mux := http.NewServeMux()
	mux.Handle("GET /", newFiles())
	mux.HandleFunc("GET /time", serveTime)
	mux.Handle("GET "+addrsPath, ServeAddrs(cfg.Addrs))
	mux.Handle("GET /readyz", cfg.Health)
	mux.HandleFunc("GET /ws", func(w http.ResponseWriter, r *http.Request) {
		if cfg.Health.IsDraining() {
			http.Error(w, "crowdcache: this node is stopping", http.StatusServiceUnavailable)
			return
		}
		address := addressOf(r)
		if !clients.admit(address) {
			http.Error(w, "crowdcache: too many connections", http.StatusTooManyRequests)
			return
		}
		defer clients.leave(address)
		serveSocket(w, r, cfg.Attach)
	})
	return mux
}

// serveTime gives the clock that expiry goes by, since a visitor's own may be wrong by years.
func serveTime(w http.ResponseWriter, _ *http.Request) {
	setPublicHeaders(w.Header(), "text/plain", "no-store")
	_, _ = w.Write(strconv.AppendInt(nil, time.Now().UnixMilli(), 10)) // It fails only if the client has gone.
}

func serveSocket(w http.ResponseWriter, r *http.Request, attach func(link.Conn)) {
	ws, err := websocket.Accept(w, r, &websocket.AcceptOptions{
		Subprotocols: []string{subprotocol},
		// A connection carries no cookie's authority, so any page may open one.
		InsecureSkipVerify: true,
	})
	if err != nil {
		return // Accept has answered.
	}
	defer ws.CloseNow() //nolint:errcheck // It is usually closed already.
	if ws.Subprotocol() != subprotocol {
		_ = ws.Close(websocket.StatusPolicyViolation, "ask for the subprotocol "+subprotocol)
		return
	}
	ws.SetReadLimit(link.MaxPacket)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	attach(&socket{
		ws:      ws,
		ctx:     ctx,
		cancel:  cancel,
		packets: rate.NewLimiter(packetsPerSecond, packetBurst),
		bytes:   rate.NewLimiter(bytesPerSecond, byteBurst),
	})
}

// A socket is a [link.Conn] to a browser.
type socket struct {
	ws             *websocket.Conn
	ctx            context.Context
	cancel         context.CancelFunc
	packets, bytes *rate.Limiter
}

func (s *socket) Send(packet []byte) error {
	ctx, cancel := context.WithTimeout(s.ctx, writeTimeout)
	defer cancel()
	return s.ws.Write(ctx, websocket.MessageBinary, packet)
}

func (s *socket) Receive() ([]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, idleTimeout)
	defer cancel()
	_, packet, err := s.ws.Read(ctx)
	if err == nil {
		err = s.packets.Wait(s.ctx)
	}
	if err == nil {
		err = s.bytes.WaitN(s.ctx, len(packet))
	}
	return packet, err
}

func (s *socket) Close() { s.cancel() }
