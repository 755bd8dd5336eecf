package node

import (
	"context"
	"crypto/ed25519"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
)

// Config describes a node. What is not said to be optional is required.
type Config struct {
	// Host stays the caller's, to close after the node. One that listens nowhere
	// is a DHT client: it reads and publishes, and is never asked for anything.
	Host   host.Host
	Site   *site.Site
	Store  *store.Store
	Origin engine.Origin
	Log    *slog.Logger
	// Count is told of the bytes that callers read from the store and the swarm.
	Count func(policy.Source, int64)
	// UploadLimit bounds the chunks that the node sends, in bytes a second.
	UploadLimit int64

	// The rest is optional.

	// Key makes the node a witness.
	Key ed25519.PrivateKey
	// WitnessRate replaces the default bound on the fetches that it makes for others from
	// one origin each second.
	WitnessRate float64
	// Web says whether, and where, the node takes browsers.
	Web Web
	// Looked is told of each lookup for a browser, and of the FMD if one was found.
	Looked func(*wire.Want, *fmd.FMD)
	// Resolve returns who one of a route's nodes is. Without it routes have no sets.
	Resolve func(ctx context.Context, node string) (peer.AddrInfo, error)

	// BehindNAT reports whether the host cannot be dialled but through a relay. It is
	// then a holder, and in nobody's routing table.
	BehindNAT func() bool
	// HasHeartbeat reports whether another protocol watches the connections to a peer. The
	// node then leaves them open when the peer is slow to answer.
	HasHeartbeat func(peer.ID) bool

	// Bootstrap lists nodes to join through, and Known more from an earlier run.
	Bootstrap, Known []peer.AddrInfo
	// Discover returns more, and is called every few seconds.
	Discover func(context.Context) []peer.AddrInfo
	// Remember is called with nodes for the next run's Known.
	Remember func([]peer.AddrInfo)
	// Purges are those of an earlier run. SavePurges is called with the next run's.
	Purges     []wire.Purge
	SavePurges func([]*wire.Purges)
	// Purged is given the purges that are new to the node. It must not block.
	Purged func([]wire.Purge)

	// Table, for an emulator, goes into the routing table undialled, and takes the
	// place of kad-dht's periodic refresh.
	Table []peer.AddrInfo
	// Search, for an emulator, takes the place of the DHT: the node walks nowhere, and
	// publishes nothing but to the nodes that have it in their group.
	Search func(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool)
}

// Web describes a node's endpoint for browsers.
type Web struct {
	Serves   bool
	URL      string // for other nodes to tell their browsers of, if known
	STUNPort int
}

func (c *Config) setDefaults() {
	if c.WitnessRate == 0 {
		c.WitnessRate = witness.DefaultRate
	}
	if c.Looked == nil {
		c.Looked = func(*wire.Want, *fmd.FMD) {}
	}
	if c.BehindNAT == nil {
		c.BehindNAT = func() bool { return false }
	}
	if c.HasHeartbeat == nil {
		c.HasHeartbeat = func(peer.ID) bool { return false }
	}
	if c.Remember == nil {
		c.Remember = func([]peer.AddrInfo) {}
	}
	if c.SavePurges == nil {
		c.SavePurges = func([]*wire.Purges) {}
	}
	if c.Purged == nil {
		c.Purged = func([]wire.Purge) {}
	}
}
