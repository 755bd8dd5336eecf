package web

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/pion/stun/v3"

	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

func TestSocket(t *testing.T) {
	echo := func(conn link.Conn) {
		for packet, err := conn.Receive(); err == nil; packet, err = conn.Receive() {
			_ = conn.Send(packet[:1])
		}
	}
	server := httptest.NewServer(Handler(Config{Attach: echo, Health: health.New(nil), Memory: 1 << 30}))
	defer server.Close()
	for name, c := range map[string]struct {
		protocol string
		size     int
		answered bool
	}{
		"the longest packet": {subprotocol, link.MaxPacket, true},
		"a longer one":       {subprotocol, link.MaxPacket + 2, false},
		"another protocol":   {"crowdcache.2", 1, false},
	} {
		//nolint:bodyclose // The connection has it.
		ws, _, err := websocket.Dial(t.Context(), server.URL+"/ws", &websocket.DialOptions{
			Subprotocols: []string{c.protocol}, HTTPHeader: http.Header{"Origin": {"https://site.example"}},
		})
		swarmtest.Must(t, err)
		_ = ws.Write(t.Context(), websocket.MessageBinary, make([]byte, c.size))
		if _, _, err := ws.Read(t.Context()); (err == nil) != c.answered {
			t.Errorf("%s: %v", name, err)
		}
		_ = ws.CloseNow()
	}
}

func TestBrowsersAreLimitedByMemoryAndByAddress(t *testing.T) {
	var log strings.Builder
	refusals := refusal.NewCounter(slog.New(slog.NewTextHandler(&log, nil)))
	c := newClients(1<<30, refusals)
	from := func(addr string) netip.Prefix { return addressOf(&http.Request{RemoteAddr: addr}) }
	admitted := func(addr string) (n int) {
		for c.admit(from(addr)) {
			n++
		}
		return n
	}
	if n := admitted("198.51.100.1:1"); n != 4096 {
		t.Errorf("a carrier's NAT got %d places in an empty node", n)
	}
	if admitted("[2001:db8::1]:1") != 512 || admitted("[2001:db8::2]:2") != 0 || admitted("192.0.2.1:1") != 512 {
		t.Error("an address, or a /64, did not get exactly its share")
	}
	c.leave(from("192.0.2.1:1"))
	if admitted("[::ffff:192.0.2.1]:9") != 1 {
		t.Error("a place that was left was not given out again")
	}
	if n := admitted("127.0.0.1:1"); n != 4096-2*512 {
		t.Errorf("a reverse proxy got %d places", n)
	}
	counted := refusals.Count(refusal.Browser) == 1 && refusals.Count(refusal.BrowserAddress) == 5
	if !counted || strings.Count(log.String(), "--trusted-proxy") != 1 || !strings.Contains(log.String(), "refusing browsers") {
		t.Errorf("counted: %t, and logged %s", counted, &log)
	}

	c = newClients(64<<30, refusals)
	if n := admitted("127.0.0.1:1"); n != 32768 {
		t.Errorf("a large machine takes %d", n)
	}
}

type fixedResolver []netip.Addr

func (r fixedResolver) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return r, nil
}

func TestDiscoveryAsksEachAddressOfANameWhoItIs(t *testing.T) {
	server := httptest.NewServer(ServeAddrs(func() []string { return []string{"/one", "/two"} }))
	defer server.Close()
	_, port, _ := net.SplitHostPort(server.Listener.Addr().String())
	// Nothing listens at the first.
	resolver := fixedResolver{netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("::ffff:127.0.0.1")}
	if got, err := Discover(t.Context(), resolver, "nodes.test:"+port); err != nil || !slices.Equal(got, []string{"/one", "/two"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestSTUN(t *testing.T) {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	swarmtest.Must(t, err)
	stop := ServeSTUN(server)
	client, err := net.Dial("udp", server.LocalAddr().String())
	swarmtest.Must(t, err)
	defer client.Close()

	request := stun.MustBuild(stun.TransactionID, stun.BindingRequest)
	for _, packet := range [][]byte{[]byte("noise"), stun.MustBuild(stun.TransactionID, stun.BindingSuccess).Raw, request.Raw} {
		_, err := client.Write(packet)
		swarmtest.Must(t, err)
	}
	swarmtest.Must(t, client.SetReadDeadline(time.Now().Add(time.Minute)))
	buf := make([]byte, 1500)
	n, err := client.Read(buf)
	swarmtest.Must(t, err)
	answer, mapped := &stun.Message{Raw: buf[:n]}, stun.XORMappedAddress{}
	swarmtest.Must(t, answer.Decode())
	if err := mapped.GetFrom(answer); err != nil || answer.TransactionID != request.TransactionID || mapped.String() != client.LocalAddr().String() {
		t.Errorf("got %v for %v, %v", answer, mapped, err)
	}
	swarmtest.Must(t, stop())
}
