package web

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/pion/stun/v3"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

func TestSocket(t *testing.T) {
	server := httptest.NewServer(Handler(func(conn link.Conn) {
		for packet, err := conn.Receive(); err == nil; packet, err = conn.Receive() {
			_ = conn.Send(packet[:1])
		}
	}, nil))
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

func TestClientsAreLimitedByAddress(t *testing.T) {
	c := &clients{byAddress: map[netip.Prefix]int{}}
	from := func(addr string) netip.Prefix { return addressOf(&http.Request{RemoteAddr: addr}) }
	admitted := func(addr string) (n int) {
		for c.admit(from(addr)) {
			n++
		}
		return n
	}
	if admitted("[2001:db8::1]:1") != maxClientsPerAddress || admitted("[2001:db8::2]:2") != 0 || admitted("192.0.2.1:1") != maxClientsPerAddress {
		t.Error("an address, or a /64, did not get exactly its share")
	}
	c.leave(from("192.0.2.1:1"))
	if admitted("[::ffff:192.0.2.1]:9") != 1 {
		t.Error("a place that was left was not given out again")
	}
	if n := admitted("127.0.0.1:1"); n != maxClients-2*maxClientsPerAddress {
		t.Errorf("a reverse proxy got %d places", n)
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
