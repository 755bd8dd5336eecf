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

// inboundValidity is how long a connection from outside shows a host to be reachable.
// AutoNAT makes one every 15 minutes.
const inboundValidity = 35 * time.Minute

// reachability works out whether other peers can dial a host, and says so on its event bus,
// where kad-dht, the relay service and the search for relays all listen.
//
// AutoNAT alone is not enough for a small swarm. It asks nothing until four peers agree on
// the host's address, and until it has an answer a host behind a NAT would sit in routing
// tables. So one observer's word gives it an address to try, and a host that finds itself
// under another address than its own counts as unreachable until it is dialled. On
// loopback or a LAN none of this happens.
type reachability struct {
	// announced has the operator's word on where the host is dialled, which settles the matter.
	announced []ma.Multiaddr
	// These are the host's public IP addresses, as last seen.
	observed4, observed6 atomic.Pointer[ma.Component]
	behindNAT            atomic.Bool

	mu   sync.Mutex
	host host.Host // nil while it is being built
}

func relayed(addr ma.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
}

func outside(c network.Conn) bool {
	return manet.IsPublicAddr(c.RemoteMultiaddr()) && !relayed(c.RemoteMultiaddr())
}

// observed returns where the public address of an address's family is kept.
func (r *reachability) observed(addr ma.Multiaddr) *atomic.Pointer[ma.Component] {
	if addr[0].Code() == ma.P_IP6 {
		return &r.observed6
	}
	return &r.observed4
}

// addrs adds the host's ports at its observed addresses, which work if they are forwarded.
func (r *reachability) addrs(own []ma.Multiaddr) []ma.Multiaddr {
	if len(r.announced) > 0 {
		return slices.Clone(r.announced)
	}
	if slices.ContainsFunc(own, relayed) {
		return own
	}
	all := slices.Clone(own)
	for _, addr := range own {
		ip := r.observed(addr).Load()
		if ip != nil && manet.IsPrivateAddr(addr) && !manet.IsIPLoopback(addr) {
			all = append(all, append(ma.Multiaddr{*ip}, addr[1:]...))
		}
	}
	return all
}

// relays offers the connected peers that are relays.
func (r *reachability) relays(_ context.Context, most int) <-chan peer.AddrInfo {
	found := make(chan peer.AddrInfo, most)
	defer close(found)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.host == nil {
		return found
	}
	for _, id := range r.host.Network().Peers() {
		hops, _ := r.host.Peerstore().FirstSupportedProtocol(id, proto.ProtoIDv2Hop)
		if hops != "" && len(found) < most {
			found <- r.host.Peerstore().PeerInfo(id)
		}
	}
	return found
}

// watch follows the host's events until it is stopped.
func (r *reachability) watch(h host.Host) (stop func(), err error) {
	r.mu.Lock()
	r.host = h
	r.mu.Unlock()
	events, err := h.EventBus().Subscribe([]any{
		new(event.EvtLocalReachabilityChanged),
		new(event.EvtPeerIdentificationCompleted),
	})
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
		r.follow(h, events.Out(), verdicts)
	})
	return func() {
		_ = events.Close()
		wg.Wait()
		_ = emitter.Close()
	}, nil
}

// evidence is what is known of whether a host can be dialled.
type evidence struct {
	announced   network.Reachability // last, by AutoNAT or from here
	lastInbound time.Time
	// translated is set if the host is seen at a public address, and has none of its own.
	translated bool
}

func (e evidence) verdict() network.Reachability {
	switch {
	case time.Since(e.lastInbound) < inboundValidity:
		return network.ReachabilityPublic
	case e.announced == network.ReachabilityUnknown && e.translated:
		return network.ReachabilityPrivate
	}
	return e.announced
}

// follow weighs each event, and queues the verdict if that differs from what has been announced.
func (r *reachability) follow(h host.Host, events <-chan any, verdicts chan network.Reachability) {
	var known evidence
	for e := range events {
		switch e := e.(type) {
		case event.EvtLocalReachabilityChanged:
			known.announced = e.Reachability
		case event.EvtPeerIdentificationCompleted:
			if len(r.announced) > 0 || !outside(e.Conn) || len(e.ObservedAddr) == 0 || !manet.IsPublicAddr(e.ObservedAddr) {
				continue
			}
			r.observed(e.ObservedAddr).Store(&e.ObservedAddr[0])
			own, _ := h.Network().InterfaceListenAddresses() // With none, it is not reachable.
			known.translated = !slices.ContainsFunc(own, manet.IsPublicAddr)
			// A hole that was punched proves nothing.
			if e.Conn.Stat().Direction == network.DirInbound && !r.behindNAT.Load() {
				known.lastInbound = time.Now()
			}
		}
		verdict := known.verdict()
		r.behindNAT.Store(verdict == network.ReachabilityPrivate)
		if verdict != known.announced {
			select {
			case <-verdicts: // It is out of date.
			default:
			}
			verdicts <- verdict
		}
	}
}
