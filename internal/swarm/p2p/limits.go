package p2p

import (
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
)

const (
	// Above highWater connections, the least useful are closed down to lowWater. That takes a while,
	// and beyond maxConnections new ones are refused.
	lowWater, highWater, maxConnections = 192, 384, 1024
	// perAddress bounds the connections from one IPv4 address or IPv6 /56. An office or a
	// mobile network puts many peers behind one.
	perAddress = 512
	// Every request has a stream of its own. These are for each direction of each of crowdcache's protocols.
	maxStreams, streamsPerPeer = 4096, 512
	// streamWindow is what yamux books for a stream. It takes that memory only for bytes that wait to be read.
	streamWindow = 256 << 10
)

// newResourceManager gives a host the same limits on any machine. libp2p's own scale with the
// memory, and on a small machine would bind long before those above.
func newResourceManager(own []protocol.ID) (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	for _, id := range own {
		limits.AddProtocolLimit(id, streamLimit(maxStreams), rcmgr.BaseLimitIncrease{})
		limits.AddProtocolPeerLimit(id, streamLimit(streamsPerPeer), rcmgr.BaseLimitIncrease{})
	}

	// The wider scopes have room for libp2p's own protocols too. A burst is all transient at first.
	whole := streamLimit(maxStreams + maxStreams/2)
	whole.Conns, whole.ConnsInbound, whole.ConnsOutbound, whole.FD = 2*maxConnections, maxConnections, maxConnections, 2*maxConnections
	limits.SystemBaseLimit, limits.TransientBaseLimit = whole, whole
	const connsPerPeer = 8
	onePeer := streamLimit(streamsPerPeer + streamsPerPeer/2)
	onePeer.Conns, onePeer.ConnsInbound, onePeer.ConnsOutbound, onePeer.FD = connsPerPeer, connsPerPeer, connsPerPeer, connsPerPeer
	limits.PeerBaseLimit = onePeer

	return rcmgr.NewResourceManager(
		rcmgr.NewFixedLimiter(limits.Scale(0, 0)),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perAddress}},
		),
		rcmgr.WithConnRateLimiters(newConnRateLimiter()),
	)
}

func streamLimit(n int) rcmgr.BaseLimit {
	return rcmgr.BaseLimit{StreamsInbound: n, StreamsOutbound: n, Streams: 2 * n, Memory: 2 * int64(n) * streamWindow}
}

// newConnRateLimiter bounds how fast connections may come from one address, other than loopback.
func newConnRateLimiter() *rate.Limiter {
	arrivals := rate.Limit{RPS: 50, Burst: 2 * perAddress}
	return &rate.Limiter{
		SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: arrivals}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: arrivals}},
			GracePeriod:      time.Minute,
		},
		NetworkPrefixLimits: []rate.PrefixLimit{
			{Prefix: netip.MustParsePrefix("127.0.0.0/8")},
			{Prefix: netip.MustParsePrefix("::1/128")},
		},
	}
}
