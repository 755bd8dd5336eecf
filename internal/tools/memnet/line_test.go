package memnet_test

import (
	"io"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

func newLine(up, down float64) *memnet.Line { return memnet.NewLine(netip.IPv4Unspecified(), up, down) }

// fetch has a line send another some bytes, and returns how long the first wanted of them took, with the dialling.
func fetch(t *testing.T, from, to *memnet.Line, size, wanted int) time.Duration {
	listener, start := from.Listen(0), time.Now()
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		conn, _ := listener.Accept()
		defer conn.Close()
		_, _ = conn.Write(make([]byte, size))
	})
	conn, err := listener.Dial(t.Context(), to, rtt)
	swarmtest.Must(t, err)
	defer conn.Close()
	_, err = io.ReadFull(conn, make([]byte, wanted))
	swarmtest.Must(t, err)
	return time.Since(start)
}

func expectAbout(t *testing.T, what string, got, want time.Duration) {
	t.Helper()
	if got < want*95/100 || got > want*115/100 {
		t.Errorf("%s took %v, want about %v", what, got, want)
	}
}

func TestALineChargesItsRatesHandshakeAndSlowStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expectAbout(t, "a byte", fetch(t, newLine(1e9, 1e9), newLine(1e9, 1e9), 1, 1), 5*rtt/2)
		expectAbout(t, "a slow uplink", fetch(t, newLine(1e6, 1e9), newLine(1e9, 1e9), 10e6, 10e6), 10*time.Second)
		expectAbout(t, "a slow downlink", fetch(t, newLine(1e9, 1e9), newLine(1e9, 1e6), 10e6, 10e6), 10*time.Second)
		expectAbout(t, "63 first windows", fetch(t, newLine(1e9, 1e9), newLine(1e9, 1e9), 840_000, 840_000), 5*rtt/2+5*rtt)

		stalled := newLine(1e9, 1e9)
		stalled.Stall(5 * time.Second)
		expectAbout(t, "a stall", fetch(t, stalled, newLine(1e9, 1e9), 1, 1), 5*time.Second)
	})
}

func TestConnectionsShareALineEqually(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newLine(1e6, 1e9)
		var all sync.WaitGroup
		for range 9 {
			all.Go(func() { expectAbout(t, "one of nine", fetch(t, site, newLine(1e9, 1e9), 2e6, 2e6), 18*time.Second) })
		}
		time.Sleep(time.Second)
		// Its handshake and its reply each wait for a segment of every other.
		const round = 9 * 18 * time.Millisecond
		if took := fetch(t, site, newLine(1e9, 1e9), 500, 500); took > 5*rtt/2+2*round {
			t.Errorf("a short reply took %v", took)
		}
		all.Wait()
		if all, payload := site.Sent(); payload != 18e6+500 || all < payload*104/100 || all > payload*105/100 {
			t.Errorf("it sent %d bytes, of which %d were payload", all, payload)
		}
	})
}

func TestWhatAReaderHasNotWaitedForIsNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newLine(1e6, 1e9)
		fetch(t, site, newLine(1e9, 1e9), 10e6, 1e6)
		time.Sleep(time.Minute)
		if all, _ := site.Sent(); all > 1.3e6 {
			t.Errorf("it sent %d bytes", all)
		}
	})
}
