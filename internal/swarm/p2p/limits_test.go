package p2p

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// withManager runs a test on the limits that a host has on any machine.
func withManager(t *testing.T, test func(*testing.T, countingManager, *strings.Builder)) {
	synctest.Test(t, func(t *testing.T) {
		resources, err := newResourceManager([]protocol.ID{wire.Protocol})
		swarmtest.Must(t, err)
		defer resources.Close()
		log := new(strings.Builder)
		test(t, countingManager{resources, refusal.NewCounter(slog.New(slog.NewTextHandler(log, nil)))}, log)
	})
}

// accepted opens connections until one is refused. from gives the address of each.
func accepted(m countingManager, from func(i int) string, keep bool) int {
	for i := 0; ; i++ {
		scope, err := m.OpenConnection(network.DirInbound, true, ma.StringCast(from(i)+"/tcp/1"))
		if err != nil || scope.SetPeer(peer.ID(fmt.Sprint(from(i), i))) != nil {
			return i
		}
		if !keep {
			scope.Done()
		}
	}
}

func TestAHostTakes1024ConnectionsAnd512FromOneAddress(t *testing.T) {
	for want, from := range map[int][]func(int) string{
		1024: {func(i int) string { return fmt.Sprintf("/ip4/11.0.%d.%d", i/256, i%256) }},
		512: {
			func(int) string { return "/ip4/11.0.0.1" },
			func(i int) string { return fmt.Sprintf("/ip6/2a00:11:0:%x::%x", i%256, i+1) },
		},
	} {
		for _, from := range from {
			withManager(t, func(t *testing.T, m countingManager, log *strings.Builder) {
				got := accepted(m, from, true)
				if got != want || m.refusals.Count(refusal.PeerConnection) != 1 || !strings.Contains(log.String(), "refusing connections") {
					t.Errorf("from %s it took %d, and logged %s", from(0), got, log)
				}
			})
		}
	}
}

func TestOneAddressMayConnect50TimesASecondAfterABurst(t *testing.T) {
	withManager(t, func(t *testing.T, m countingManager, _ *strings.Builder) {
		one := func(int) string { return "/ip4/11.0.0.1" }
		burst := accepted(m, one, false)
		time.Sleep(time.Second)
		if later := accepted(m, one, false); burst != 1024 || later != 50 {
			t.Errorf("it took %d, and then %d", burst, later)
		}
	})
}

func TestAHostTakes4096StreamsEachWayAnd512WithOnePeer(t *testing.T) {
	withManager(t, func(t *testing.T, m countingManager, _ *strings.Builder) {
		opened := func(id peer.ID, dir network.Direction) int {
			for i := 0; ; i++ {
				scope, err := m.OpenStream(id, dir)
				if err != nil {
					return i
				}
				if scope.SetProtocol(wire.Protocol) != nil {
					scope.Done()
					return i
				}
				swarmtest.Must(t, scope.PeerScope().ReserveMemory(streamWindow, network.ReservationPriorityAlways))
			}
		}
		for _, dir := range []network.Direction{network.DirInbound, network.DirOutbound} {
			for i, want := range []int{512, 512, 512, 512, 512, 512, 512, 512, 0} {
				if got := opened(peer.ID(fmt.Sprint(i)), dir); got != want {
					t.Errorf("%v: peer %d got %d", dir, i, got)
				}
			}
		}
		if refused := m.refusals.Count(refusal.PeerStream); refused != 18 {
			t.Errorf("%d refusals are counted", refused)
		}
	})
}

func newTestHost(t *testing.T, listen ...string) *Host {
	identity, _ := swarmtest.Key()
	h, err := NewHost(Config{Identity: identity, Listen: listen, Refusals: refusal.NewCounter(slog.Default())})
	swarmtest.Must(t, err)
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// libp2p's own limits on a machine of 1 GiB are 72 connections and 272 streams with one peer.
func TestARealHostTakesMoreThanLibp2pWouldOnASmallMachine(t *testing.T) {
	server := newTestHost(t, swarmtest.Loopback)
	server.SetStreamHandler(wire.Protocol, func(s network.Stream) { _, _ = s.Write([]byte{1}) })
	var client *Host
	for range 100 {
		client = newTestHost(t)
		swarmtest.Must(t, client.Connect(t.Context(), *host.InfoFromHost(server)))
	}

	var streams sync.WaitGroup
	for range 512 {
		streams.Go(func() {
			s, err := client.NewStream(t.Context(), server.ID(), wire.Protocol)
			if err == nil {
				_, err = s.Read(make([]byte, 1))
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	streams.Wait()
	trimming := server.ConnManager().(*connmgr.BasicConnMgr).GetInfo()
	if trimming.ConnCount != 100 || trimming.HighWater != 384 || trimming.LowWater != 192 {
		t.Errorf("got %+v", trimming)
	}
}
