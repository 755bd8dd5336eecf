// Package p2p builds the libp2p host that a node runs on.
package p2p

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/autorelay"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// Above highWater connections, the least useful are closed down to lowWater.
const lowWater, highWater = 192, 384

// perAddress bounds the connections from one IPv4 address or IPv6 /56. An office or a
// mobile network puts many peers behind one.
const perAddress = 512

// A Host is a libp2p host that finds its way through NATs.
type Host struct {
	host.Host
	reach *reach
	stop  func()
}

// BehindNAT reports whether other peers can dial the host only through a relay.
func (h *Host) BehindNAT() bool { return h.reach.behind.Load() }

// Close closes the host.
func (h *Host) Close() error {
	h.stop()
	return h.Host.Close()
}

// NewHost returns a host that listens on every given address, or fails. With a
// swarm key it has TCP alone, as libp2p's QUIC cannot use one. For AutoNAT and
// relays it turns only to the peers that it is connected to, and it maps no port.
func NewHost(identity ed25519.PrivateKey, listen []string, swarmKey []byte) (*Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(identity)
	if err != nil {
		return nil, err
	}
	connections, err := connmgr.NewConnManager(lowWater, highWater, connmgr.WithGracePeriod(20*time.Second))
	if err != nil {
		return nil, err
	}
	resources, err := newResourceManager()
	if err != nil {
		return nil, errors.Join(err, connections.Close())
	}
	options := []libp2p.Option{
		libp2p.Identity(key), libp2p.UserAgent("crowdcache"), libp2p.NoListenAddrs,
		libp2p.ConnectionManager(connections), libp2p.ResourceManager(resources),
		libp2p.Security(tls.ID, newBatchingTLS), libp2p.Security(noise.ID, noise.New),
		libp2p.EnableRelay(), libp2p.DisableMetrics(),
		// With SO_REUSEPORT two peers could take one port and never be told.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
	}
	r := new(reach)
	if len(listen) > 0 {
		relays := relay.DefaultResources() // They pass 128 KB a connection: enough to punch a hole.
		relays.MaxReservations, relays.MaxReservationsPerIP, relays.MaxReservationsPerASN = 4096, perAddress, 4096
		options = append(options,
			libp2p.AddrsFactory(r.addrs), libp2p.EnableNATService(), libp2p.EnableHolePunching(),
			libp2p.EnableRelayService(relay.WithResources(relays)),
			libp2p.EnableAutoRelayWithPeerSource(r.relays,
				autorelay.WithBootDelay(0), autorelay.WithMinCandidates(1), autorelay.WithMinInterval(2*time.Second), autorelay.WithBackoff(30*time.Second)),
		)
	}
	if swarmKey != nil {
		options = append(options, libp2p.PrivateNetwork(swarmKey))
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
	built := &Host{h, r, sync.OnceFunc(stop)}
	// libp2p itself is content if any one address works.
	for _, text := range listen {
		addr, err := ParseListen(text, swarmKey != nil)
		if err == nil {
			if err = h.Network().Listen(addr); err != nil {
				err = fmt.Errorf("%w; choose a free port on one of this machine's addresses", err)
			}
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("listen address %q: %w", text, err), built.Close())
		}
	}
	return built, nil
}

// newResourceManager takes libp2p's limits, which scale with the machine, but for
// the streams of crowdcache's own protocols: every request has a stream of its own, and every
// peer that waits for a lease keeps one open.
func newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	streams := func(n int) rcmgr.BaseLimit {
		return rcmgr.BaseLimit{StreamsInbound: n, StreamsOutbound: n, Streams: 2 * n, Memory: 256 << 20}
	}
	limits.AddProtocolLimit(wire.Protocol, streams(4096), rcmgr.BaseLimitIncrease{})
	limits.AddProtocolPeerLimit(wire.Protocol, streams(512), rcmgr.BaseLimitIncrease{})
	limits.AddProtocolLimit(coherent.Protocol, streams(4096), rcmgr.BaseLimitIncrease{})
	limits.AddProtocolPeerLimit(coherent.Protocol, streams(512), rcmgr.BaseLimitIncrease{})
	arrivals := rate.Limit{RPS: 50, Burst: 2 * perAddress}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.AutoScale()), rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perAddress}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: arrivals}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: arrivals}},
			GracePeriod:      time.Minute,
		}, NetworkPrefixLimits: []rate.PrefixLimit{{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")}}}))
}

// DefaultListen returns free ports on every IPv4 interface.
func DefaultListen(closed bool) []string {
	if closed {
		return []string{"/ip4/0.0.0.0/tcp/0"}
	}
	return []string{"/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1"}
}

// ParseListen reads an address to listen on, in a closed swarm or an open one.
func ParseListen(text string, closed bool) (ma.Multiaddr, error) {
	addr, _ := ma.NewMultiaddr(text)
	if !transportable(addr) || addr[0].Code() != ma.P_IP4 && addr[0].Code() != ma.P_IP6 {
		return nil, errors.New("write a multiaddr such as /ip4/0.0.0.0/tcp/4001 or /ip4/0.0.0.0/udp/4001/quic-v1")
	}
	if closed && addr[1].Code() != ma.P_TCP {
		return nil, errors.New("QUIC cannot use a swarm key; listen on TCP, such as /ip4/0.0.0.0/tcp/4001")
	}
	return addr, nil
}

// ParsePeer reads the address of a node.
func ParsePeer(text string) (peer.AddrInfo, error) {
	full, _ := ma.NewMultiaddr(text)
	addr, id := peer.SplitAddr(full)
	if id == "" || !transportable(addr) && (len(addr) != 1 || addr[0].Code() != ma.P_DNSADDR) {
		return peer.AddrInfo{}, errors.New(`write an address that the node logs at start, such as /dns4/n1.example.com/tcp/4001/p2p/ID`)
	}
	return peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{addr}}, nil
}

// CheckPeer is [ParsePeer] for its error alone.
func CheckPeer(text string) error {
	_, err := ParsePeer(text)
	return err
}

// transportable reports whether addr is a host, and then TCP or QUIC.
func transportable(addr ma.Multiaddr) bool {
	var codes []int
	for _, c := range addr {
		codes = append(codes, c.Code())
	}
	return len(codes) > 1 && (slices.Equal(codes[1:], []int{ma.P_TCP}) || slices.Equal(codes[1:], []int{ma.P_UDP, ma.P_QUIC_V1}))
}

// Addrs returns the addresses of nodes in the form that [ParsePeer] reads.
func Addrs(nodes ...peer.AddrInfo) []string {
	addrs := []string{}
	for _, info := range nodes {
		for _, addr := range info.Addrs {
			addrs = append(addrs, addr.String()+"/p2p/"+info.ID.String())
		}
	}
	return addrs
}

// Merge makes one entry of those with the same ID, in the order of their IDs.
func Merge(nodes []peer.AddrInfo) (merged []peer.AddrInfo) {
	for _, info := range nodes {
		i, found := slices.BinarySearchFunc(merged, info.ID, func(m peer.AddrInfo, id peer.ID) int { return cmp.Compare(m.ID, id) })
		if !found {
			merged = slices.Insert(merged, i, peer.AddrInfo{ID: info.ID})
		}
		merged[i].Addrs = append(merged[i].Addrs, info.Addrs...)
	}
	return merged
}
