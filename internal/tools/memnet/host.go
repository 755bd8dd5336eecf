package memnet

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	// dialTrips is what a connection costs: QUIC's handshake, and identify.
	dialTrips   = 2
	dialTimeout = 5 * time.Second
)

var errDial = errors.New("memnet: the dial failed")

// A Host is a libp2p host on a [Machine].
type Host struct {
	host.Host
	*Machine
	id         peer.ID
	addrs      []ma.Multiaddr
	bus        event.Bus
	identified event.Emitter
	tasks      *task.Group

	mu        sync.Mutex
	handlers  map[protocol.ID]network.StreamHandler
	known     map[peer.ID][]ma.Multiaddr
	connected map[peer.ID]*Host
	notifiee  network.Notifiee
}

// NewHost puts a host on the network, with an uplink of the given bits a second.
func (n *Network) NewHost(id peer.ID, uplink float64) (*Host, error) {
	h := &Host{
		Machine: n.NewMachine(uplink), id: id, bus: eventbus.NewBus(), tasks: task.NewGroup(),
		handlers: map[protocol.ID]network.StreamHandler{}, known: map[peer.ID][]ma.Multiaddr{}, connected: map[peer.ID]*Host{},
	}
	addr, err := ma.NewMultiaddr("/ip6/" + h.addr.String() + "/udp/4001/quic-v1")
	if err != nil {
		return nil, err
	}
	h.addrs = []ma.Multiaddr{addr}
	h.identified, err = h.bus.Emitter(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return nil, err
	}
	n.hosts.Store(id, h)
	return h, nil
}

func (h *Host) ID() peer.ID                      { return h.id }
func (h *Host) Addrs() []ma.Multiaddr            { return h.addrs }
func (h *Host) EventBus() event.Bus              { return h.bus }
func (h *Host) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }
func (h *Host) Network() network.Network         { return connections{h: h} }
func (h *Host) Peerstore() peerstore.Peerstore   { return addressBook{h: h} }

func (h *Host) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.handlers[id] = handler
}

func (h *Host) RemoveStreamHandler(id protocol.ID) { h.SetStreamHandler(id, nil) }

// Close resets the streams that are being served, and waits for their handlers.
func (h *Host) Close() error {
	h.tasks.Close()
	return nil
}

func (h *Host) Connect(ctx context.Context, info peer.AddrInfo) error {
	h.Peerstore().AddAddrs(info.ID, info.Addrs, 0)
	_, err := h.dial(ctx, info.ID)
	return err
}

// dial reaches only a host whose address this one has been told.
func (h *Host) dial(ctx context.Context, id peer.ID) (*Host, error) {
	h.mu.Lock()
	other, known := h.connected[id], h.known[id] != nil
	h.mu.Unlock()
	if other != nil {
		return other, nil
	}
	found, _ := h.net.hosts.Load(id)
	other, exists := found.(*Host)
	switch {
	case !known:
		return nil, errDial
	case !exists || !h.reaches(other.Machine):
		task.Sleep(ctx, dialTimeout)
		return nil, errors.Join(errDial, ctx.Err())
	case !task.Sleep(ctx, dialTrips*h.RTT(other.Machine)):
		return nil, ctx.Err()
	}
	h.identify(other)
	other.identify(h)
	return other, nil
}

func (h *Host) identify(other *Host) {
	h.mu.Lock()
	h.connected[other.id], h.known[other.id] = other, other.addrs
	notifiee := h.notifiee
	h.mu.Unlock()
	if notifiee != nil {
		notifiee.Connected(h.Network(), conn{remote: other.id})
	}
	_ = h.identified.Emit(event.EvtPeerIdentificationCompleted{Peer: other.id}) // It fails only once closed.
}

func (h *Host) handler(id protocol.ID) network.StreamHandler {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.handlers[id]
}

func (h *Host) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	other, err := h.dial(ctx, id)
	if err != nil {
		return nil, err
	}
	there, back := newLane(h.Machine, other.Machine), newLane(other.Machine, h.Machine)
	served := &stream{end: end{in: there, out: back}, remote: h.id}
	if handler := other.handler(protocols[0]); handler == nil || !h.reaches(other.Machine) {
		_ = served.Reset() // From a host that has vanished, not even this arrives.
	} else {
		other.tasks.Go(func(ctx context.Context) {
			defer context.AfterFunc(ctx, func() { _ = served.Reset() })()
			if ctx.Err() == nil {
				handler(served)
			}
		})
	}
	return &stream{end: end{in: back, out: there}, remote: id}, nil
}

type connections struct {
	network.Network
	h *Host
}

func (c connections) Notify(n network.Notifiee) {
	c.h.mu.Lock()
	defer c.h.mu.Unlock()
	c.h.notifiee = n
}

func (c connections) StopNotify(network.Notifiee)      { c.Notify(nil) }
func (connections) ConnsToPeer(peer.ID) []network.Conn { return nil }

func (c connections) Peers() []peer.ID {
	c.h.mu.Lock()
	defer c.h.mu.Unlock()
	return slices.Collect(maps.Keys(c.h.connected))
}

func (c connections) Connectedness(id peer.ID) network.Connectedness {
	c.h.mu.Lock()
	defer c.h.mu.Unlock()
	if c.h.connected[id] == nil {
		return network.NotConnected
	}
	return network.Connected
}

// An addressBook keeps the first addresses that it is given for a peer, for good.
type addressBook struct {
	peerstore.Peerstore
	h *Host
}

func (b addressBook) AddAddrs(id peer.ID, addrs []ma.Multiaddr, _ time.Duration) {
	b.h.mu.Lock()
	defer b.h.mu.Unlock()
	if len(addrs) > 0 && b.h.known[id] == nil {
		b.h.known[id] = addrs
	}
}

func (b addressBook) Addrs(id peer.ID) []ma.Multiaddr {
	b.h.mu.Lock()
	defer b.h.mu.Unlock()
	return b.h.known[id]
}

func (b addressBook) PeerInfo(id peer.ID) peer.AddrInfo {
	return peer.AddrInfo{ID: id, Addrs: b.Addrs(id)}
}

// FirstSupportedProtocol answers as identify would have: for a connected peer only.
func (b addressBook) FirstSupportedProtocol(id peer.ID, protocols ...protocol.ID) (protocol.ID, error) {
	b.h.mu.Lock()
	other := b.h.connected[id]
	b.h.mu.Unlock()
	if other == nil || other.handler(protocols[0]) == nil {
		return "", nil
	}
	return protocols[0], nil
}

func (addressBook) UpdateAddrs(peer.ID, time.Duration, time.Duration) {}
func (addressBook) RecordLatency(peer.ID, time.Duration)              {}
func (addressBook) LatencyEWMA(peer.ID) time.Duration                 { return 0 }
