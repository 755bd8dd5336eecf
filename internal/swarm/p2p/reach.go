package p2p

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// dialledProof is how long a connection from outside shows a host to be reachable.
// AutoNAT makes one every 15 minutes.
const dialledProof = 35 * time.Minute

// A reach works out whether other peers can dial a host, and says so on its event bus,
// where kad-dht, the relay service and the search for relays all listen.
//
// AutoNAT alone is not enough for a small swarm. It asks nothing until four peers agree on
// the host's address, and until it has an answer a host behind a NAT would sit in routing
// tables. So one observer's word gives it an address to try, and a host that finds itself
// under another address than its own counts as unreachable until it is dialled. On
// loopback or a LAN none of this happens.
type reach struct {
	observed atomic.Pointer[ma.Component] // this host's public IP address, as last seen
	behind   atomic.Bool

	mu   sync.Mutex
	host host.Host // nil while it is being built
}

func relayed(addr ma.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
}

func outside(c network.Conn) bool {
	return manet.IsPublicAddr(c.RemoteMultiaddr()) && !relayed(c.RemoteMultiaddr())
}

// addrs adds the host's ports at its observed address, which work if they are forwarded.
func (r *reach) addrs(own []ma.Multiaddr) []ma.Multiaddr {
	ip := r.observed.Load()
	if ip == nil || slices.ContainsFunc(own, relayed) {
		return own
	}
	all := slices.Clone(own)
	for _, addr := range own {
		if addr[0].Code() == ip.Code() && manet.IsPrivateAddr(addr) && !manet.IsIPLoopback(addr) {
			all = append(all, append(ma.Multiaddr{*ip}, addr[1:]...))
		}
	}
	return all
}

// relays offers the connected peers that are relays.
func (r *reach) relays(_ context.Context, most int) <-chan peer.AddrInfo {
	found := make(chan peer.AddrInfo, most)
	defer close(found)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.host == nil {
		return found
	}
	for _, id := range r.host.Network().Peers() {
		if hops, _ := r.host.Peerstore().FirstSupportedProtocol(id, proto.ProtoIDv2Hop); hops != "" && len(found) < most {
			found <- r.host.Peerstore().PeerInfo(id)
		}
	}
	return found
}

// watch follows the host's events until it is stopped.
func (r *reach) watch(h host.Host) (stop func(), err error) {
	r.mu.Lock()
	r.host = h
	r.mu.Unlock()
	events, err := h.EventBus().Subscribe([]any{new(event.EvtLocalReachabilityChanged), new(event.EvtPeerIdentificationCompleted)})
	if err != nil {
		return nil, err
	}
	emitter, err := h.EventBus().Emitter(new(event.EvtLocalReachabilityChanged))
	if err != nil {
		return nil, err
	}

	// Emitting waits for every subscriber, this one included, so it has its own goroutine.
	verdicts := make(chan network.Reachability, 1)
	var wg sync.WaitGroup
	wg.Go(func() {
		for verdict := range verdicts {
			_ = emitter.Emit(event.EvtLocalReachabilityChanged{Reachability: verdict}) // It fails only once closed.
		}
	})
	wg.Go(func() {
		defer close(verdicts)
		var (
			said       network.Reachability // last, by AutoNAT or from here
			dialled    time.Time
			translated bool
		)
		for e := range events.Out() {
			switch e := e.(type) {
			case event.EvtLocalReachabilityChanged:
				said = e.Reachability
			case event.EvtPeerIdentificationCompleted:
				if !outside(e.Conn) || len(e.ObservedAddr) == 0 || !manet.IsPublicAddr(e.ObservedAddr) {
					continue
				}
				r.observed.Store(&e.ObservedAddr[0])
				own, _ := h.Network().InterfaceListenAddresses() // With none, it is not reachable.
				translated = !slices.ContainsFunc(own, manet.IsPublicAddr)
				// A hole that was punched proves nothing.
				if e.Conn.Stat().Direction == network.DirInbound && !r.behind.Load() {
					dialled = time.Now()
				}
			}
			verdict := said
			if time.Since(dialled) < dialledProof {
				verdict = network.ReachabilityPublic
			} else if said == network.ReachabilityUnknown && translated {
				verdict = network.ReachabilityPrivate
			}
			if r.behind.Store(verdict == network.ReachabilityPrivate); verdict != said {
				select {
				case <-verdicts: // It is out of date.
				default:
				}
				verdicts <- verdict
			}
		}
	})
	return func() {
		_ = events.Close()
		wg.Wait()
		_ = emitter.Close()
	}, nil
}
