// Package p2p builds the libp2p host that a node runs on.
package p2p

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/autorelay"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

// A Host is a libp2p host that finds its way through NATs.
type Host struct {
	host.Host
	reachability *reachability
	stop         func()
}

// BehindNAT reports whether other peers can dial the host only through a relay.
func (h *Host) BehindNAT() bool { return h.reachability.behindNAT.Load() }

// Close closes the host.
func (h *Host) Close() error {
	h.stop()
	return h.Host.Close()
}

// Config describes a host.
type Config struct {
	Identity ed25519.PrivateKey
	Listen   []string
	// Announce, unless empty, has the only addresses that others are told. The host then counts as reachable.
	Announce []string
	// With a SwarmKey the host has TCP alone, as libp2p's QUIC cannot use one.
	SwarmKey []byte
	// Protocols get the same limits on streams as the swarm's own.
	Protocols []protocol.ID
	Refusals  *refusal.Counter
}

// NewHost returns a host that listens on every given address, or fails. For AutoNAT and
// relays it turns only to the peers that it is connected to, and it maps no port.
func NewHost(cfg Config) (*Host, error) {
	r := new(reachability)
	for _, text := range cfg.Announce {
		addr, err := ParseAnnounce(text)
		if err != nil {
			return nil, fmt.Errorf("announced address %q: %w", text, err)
		}
		r.announced = append(r.announced, addr)
	}
	key, err := crypto.UnmarshalEd25519PrivateKey(cfg.Identity)
	if err != nil {
		return nil, err
	}
	connections, err := connmgr.NewConnManager(lowWater, highWater, connmgr.WithGracePeriod(20*time.Second))
	if err != nil {
		return nil, err
	}
	resources, err := newResourceManager(append([]protocol.ID{wire.Protocol}, cfg.Protocols...))
	if err != nil {
		return nil, errors.Join(err, connections.Close())
	}
	options := []libp2p.Option{
		libp2p.Identity(key), libp2p.UserAgent("crowdcache"), libp2p.NoListenAddrs,
		libp2p.ConnectionManager(connections), libp2p.ResourceManager(countingManager{ResourceManager: resources, refusals: cfg.Refusals}),
		libp2p.Security(tls.ID, newBatchingTLS), libp2p.Security(noise.ID, noise.New),
		libp2p.EnableRelay(), libp2p.DisableMetrics(),
		// With SO_REUSEPORT two peers could take one port and never be told.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
	}
	if len(cfg.Listen) > 0 {
		options = append(options, natOptions(r)...)
	}
	if cfg.SwarmKey != nil {
		options = append(options, libp2p.PrivateNetwork(cfg.SwarmKey))
	} else {
		options = append(options, libp2p.Transport(quic.NewTransport))
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return nil, fmt.Errorf("starting libp2p: %w", err)
	}
	stop, err := r.watch(h)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	built := &Host{Host: h, reachability: r, stop: sync.OnceFunc(stop)}
	// libp2p itself is content if any one address works.
	for _, text := range cfg.Listen {
		if err := built.listen(text, cfg.SwarmKey != nil); err != nil {
			return nil, errors.Join(fmt.Errorf("listen address %q: %w", text, err), built.Close())
		}
	}
	return built, nil
}

// natOptions are for a host that listens: to be reached from behind a NAT, and to help others be.
func natOptions(r *reachability) []libp2p.Option {
	relays := relay.DefaultResources() // They pass 128 KB a connection: enough to punch a hole.
	relays.MaxReservations = maxConnections
	relays.MaxReservationsPerIP = perAddress
	relays.MaxReservationsPerASN = maxConnections
	options := []libp2p.Option{
		libp2p.AddrsFactory(r.addrs),
		libp2p.EnableNATService(),
		libp2p.EnableHolePunching(),
		libp2p.EnableRelayService(relay.WithResources(relays)),
	}
	if len(r.announced) > 0 {
		return append(options, libp2p.ForceReachabilityPublic())
	}
	return append(options, libp2p.EnableAutoRelayWithPeerSource(r.relays,
		autorelay.WithBootDelay(0),
		autorelay.WithMinCandidates(1),
		autorelay.WithMinInterval(2*time.Second),
		autorelay.WithBackoff(30*time.Second),
	))
}

func (h *Host) listen(text string, closed bool) error {
	addr, err := ParseListen(text, closed)
	if err != nil {
		return err
	}
	if err := h.Network().Listen(addr); err != nil {
		return fmt.Errorf("%w; choose a free port on one of this machine's addresses", err)
	}
	return nil
}
