package connlimit

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// listen returns a function that dials a limited listener, and the connections that it accepts.
func listen(t *testing.T, limits Limits) (dial func() net.Conn, accepted <-chan net.Conn) {
	tcp, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	swarmtest.Must(t, err)
	l, conns := Listener(tcp, limits), make(chan net.Conn, 10)
	t.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			conns <- conn
		}
	}()
	return func() net.Conn {
		conn, err := net.Dial("tcp", l.Addr().String())
		swarmtest.Must(t, err)
		t.Cleanup(func() { conn.Close() })
		return conn
	}, conns
}

func TestAClientBeyondTheTotalWaitsForAnotherToLeave(t *testing.T) {
	dial, accepted := listen(t, Limits{Total: 2, PerClient: 10})
	dial()
	dial()
	dial()
	first := <-accepted
	<-accepted
	select {
	case <-accepted:
		t.Fatal("a third was accepted")
	case <-time.After(100 * time.Millisecond):
	}
	first.Close()
	<-accepted
}

func TestOneClientCannotTakeAllTheConnectionsButAProxyCan(t *testing.T) {
	refused := make(chan netip.Prefix, 1)
	dial, accepted := listen(t, Limits{Total: 10, PerClient: 1, Refused: func(client netip.Prefix) { refused <- client }})
	var first net.Conn
	for range 5 {
		dial()
		first = <-accepted
	}
	if _, err := dial().Read(make([]byte, 1)); !errors.Is(err, io.EOF) || (<-refused).String() != "127.0.0.1/32" {
		t.Errorf("the first beyond half got %v", err)
	}
	first.Close()
	dial()
	<-accepted

	dial, accepted = listen(t, Limits{Total: 10, PerClient: 1, Proxies: Loopback()})
	for range 9 {
		dial()
		<-accepted
	}
}
