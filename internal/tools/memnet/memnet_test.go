package memnet_test

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

const rtt = 100 * time.Millisecond

func TestAPipeChargesDelayBandwidthAndLoss(t *testing.T) {
	for loss, want := range map[float64]time.Duration{0: rtt/2 + 28*time.Millisecond, 1: rtt/2 + 28*time.Millisecond + 10*rtt} {
		synctest.Test(t, func(t *testing.T) {
			net := &memnet.Network{RTT: rtt, Loss: loss}
			a, b := memnet.Pipe(net.NewMachine(8e6), net.NewMachine(8e6))
			start := time.Now()
			for range 2 { // The second queues behind the first.
				swarmtest.Must(t, a.Send(make([]byte, 14_000)))
			}
			for range 2 {
				_, err := b.Receive()
				swarmtest.Must(t, err)
			}
			if took := time.Since(start).Round(time.Millisecond); took != want {
				t.Errorf("with a loss of %v it took %v, want %v", loss, took, want)
			}
		})
	}
}

func TestHostsDialOnceAndVanishInSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := &memnet.Network{RTT: rtt}
		a, _ := net.NewHost("a", 1e9)
		b, _ := net.NewHost("b", 1e9)
		defer b.Close()
		b.SetStreamHandler("/echo", func(s network.Stream) { _, _ = io.Copy(s, s) })
		echo := func() (time.Duration, error) {
			start := time.Now()
			s, err := a.NewStream(t.Context(), "b", "/echo")
			if err != nil {
				return 0, err
			}
			defer s.Close()
			_ = s.SetReadDeadline(time.Now().Add(time.Minute))
			_, _ = s.Write([]byte("x"))
			_, err = s.Read(make([]byte, 1))
			return time.Since(start), err
		}
		if _, err := echo(); err == nil {
			t.Error("it reached a host whose address it was never told")
		}
		a.Peerstore().AddAddrs("b", host.InfoFromHost(b).Addrs, 0)
		for _, want := range []time.Duration{3 * rtt, rtt} {
			if took, err := echo(); took != want || err != nil {
				t.Errorf("it took %v, %v; want %v", took, err, want)
			}
		}
		b.Vanish()
		if took, err := echo(); took != time.Minute || err == nil {
			t.Errorf("a host that had vanished gave %v after %v", err, took)
		}
	})
}
