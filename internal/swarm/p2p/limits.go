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

// Above highWater connections, the least useful are closed down to lowWater.
const lowWater, highWater = 192, 384

// perAddress bounds the connections from one IPv4 address or IPv6 /56. An office or a
// mobile network puts many peers behind one.
const perAddress = 512

// newResourceManager takes libp2p's limits, which scale with the machine, but for
// the streams of crowdcache's own protocols: every request has a stream of its own, and every
// peer that waits for a lease keeps one open.
func newResourceManager(own []protocol.ID) (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	for _, id := range own {
		limits.AddProtocolLimit(id, streamLimit(4096), rcmgr.BaseLimitIncrease{})
		limits.AddProtocolPeerLimit(id, streamLimit(512), rcmgr.BaseLimitIncrease{})
	}
	return rcmgr.NewResourceManager(
		rcmgr.NewFixedLimiter(limits.AutoScale()),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perAddress}},
		),
		rcmgr.WithConnRateLimiters(newConnRateLimiter()),
	)
}

func streamLimit(n int) rcmgr.BaseLimit {
	return rcmgr.BaseLimit{StreamsInbound: n, StreamsOutbound: n, Streams: 2 * n, Memory: 256 << 20}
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
