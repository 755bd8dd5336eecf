// Package web is a node's face to browsers: the WebSocket endpoint, the shim's
// files, the time, and STUN.
package web

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

const (
	subprotocol = "crowdcache.1"

	// A school or a mobile network puts many visitors behind one address.
	maxClients, maxClientsPerAddress = 32768, 512
	// A client that sends faster than this is made to wait. It allows for a page
	// with hundreds of objects, and for uploading chunks.
	packetsPerSecond, packetBurst = 500, 2000
	bytesPerSecond, byteBurst     = 16 << 20, 16 << 20
	// idleTimeout is long enough for a hidden tab's heartbeat, which the browser
	// may hold back for a minute.
	idleTimeout  = 3 * time.Minute
	writeTimeout = 30 * time.Second
)

// Handler returns the endpoint. It calls attach with each browser's connection, and addrs for
// the node's multiaddrs.
func Handler(attach func(link.Conn), addrs func() []string) http.Handler {
	clients := &clients{byAddress: map[netip.Prefix]int{}}
	mux := http.NewServeMux()
	mux.Handle("GET /", newFiles())
	mux.HandleFunc("GET /time", serveTime)
	mux.Handle("GET "+addrsPath, serveAddrs(addrs))
	mux.HandleFunc("GET /ws", func(w http.ResponseWriter, r *http.Request) {
		address := addressOf(r)
		if !clients.admit(address) {
			http.Error(w, "crowdcache: too many connections", http.StatusTooManyRequests)
			return
		}
		defer clients.leave(address)
		serveSocket(w, r, attach)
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

// clients counts the open connections. It is safe for concurrent use.
type clients struct {
	mu        sync.Mutex
	total     int
	byAddress map[netip.Prefix]int
}

// addressOf returns what one subscriber has: an IPv4 address, or an IPv6 /64.
func addressOf(r *http.Request) netip.Prefix {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	addr, _ := netip.ParseAddr(host)
	addr = addr.Unmap().WithZone("")
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

func (c *clients) admit(address netip.Prefix) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// From loopback it is a reverse proxy, which speaks for everybody.
	isProxy := address.Addr().IsLoopback() || address.Addr().IsUnspecified()
	addressIsFull := c.byAddress[address] >= maxClientsPerAddress && !isProxy
	if c.total >= maxClients || addressIsFull {
		return false
	}
	c.total++
	c.byAddress[address]++
	return true
}

func (c *clients) leave(address netip.Prefix) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total--
	c.byAddress[address]--
	if c.byAddress[address] == 0 {
		delete(c.byAddress, address)
	}
}
