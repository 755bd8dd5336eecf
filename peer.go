// Package crowdcache is a peer-to-peer HTTP cache: a site's visitors serve each
// other its content, so that a flash crowd brings its own capacity.
//
// [Join] starts a [Peer]. Its [Peer.Transport] puts an [http.Client] on the swarm,
// and its [Peer.Handler] is a reverse proxy through it. At the origin, [Sign]
// vouches for responses, so that peers need not trust each other.
//
// The swarm never breaks a request: whatever it cannot deliver in time comes from
// the origin. Each response's Cache-Status field says which it was, and why.
package crowdcache

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/disk/datadir"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/node"
)

// closeGrace is how long Close waits for publishing to finish.
const closeGrace = 3 * time.Second

// A Peer is one member of a site's swarm. It is safe for concurrent use, and a
// process may run any number.
type Peer struct {
	cfg    Config // as it was at the start
	log    *slog.Logger
	origin http.RoundTripper
	// verbatim is origin, but asks for no compression of its own accord.
	verbatim http.RoundTripper
	store    *store.Store
	host     *p2p.Host
	node     *node.Node
	metrics  *metrics
	strong   strong
	demand   demand

	closers []func() error // run in reverse
	close   func() error
}

// Join starts a peer, which the caller must close. It does not wait for the
// swarm: while no other node can be reached, the origin serves.
func Join(cfg Config) (*Peer, error) {
	p := new(Peer)
	p.close = sync.OnceValue(func() (err error) {
		for _, closer := range slices.Backward(p.closers) {
			err = errors.Join(err, closer())
		}
		return err
	})
	if err := p.start(cfg); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Peer) start(cfg Config) error {
	if err := cfg.complete(); err != nil {
		return err
	}
	bootstrap, err := cfg.bootstrap()
	if err != nil {
		return err
	}
	p.cfg, p.log, p.origin = cfg, cfg.Log, cfg.Origin
	if p.origin == nil {
		own := newOriginTransport()
		p.origin = own
		p.closers = append(p.closers, func() error { own.CloseIdleConnections(); return nil })
	}
	p.verbatim = p.origin
	if standard, ok := p.origin.(*http.Transport); ok {
		verbatim := standard.Clone()
		verbatim.DisableCompression, p.verbatim = true, verbatim
		p.closers = append(p.closers, func() error { verbatim.CloseIdleConnections(); return nil })
	}
	public := nethttp.NewPublic(p.origin, net.DefaultResolver)
	p.closers = append(p.closers, func() error { public.CloseIdleConnections(); return nil })
	p.metrics = newMetrics(p)
	nodeCfg := node.Config{
		Site: cfg.Site.parsed, Origin: nethttp.Origin{RoundTripper: p.origin, Public: public}, Log: cfg.Log, WitnessRate: float64(cfg.WitnessRate),
		Key: cfg.Key, UploadLimit: cfg.UploadLimit, Bootstrap: bootstrap, Count: p.metrics.countBytes, Web: cfg.Web.describe(), Resolve: resolve,
	}

	identity, blobs, err := p.openData(cfg.Data, &nodeCfg)
	if err != nil {
		return err
	}
	if p.store, err = store.Open(blobs, cfg.StoreSize); err != nil {
		return err
	}
	if p.host, err = p2p.NewHost(identity, cfg.Listen, cfg.SwarmKey); err != nil {
		return err
	}
	p.closers = append(p.closers, p.host.Close)

	p.newStrong()
	nodeCfg.Purged = p.strong.cluster.Invalidate
	nodeCfg.Host, nodeCfg.BehindNAT, nodeCfg.Store, nodeCfg.Looked = p.host, p.host.BehindNAT, p.store, p.countLookup
	if p.node, err = node.New(nodeCfg); err != nil {
		return err
	}
	p.closers = append(p.closers, func() error {
		ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
		defer cancel()
		return p.node.Close(ctx)
	})
	p.node.Join()
	p.arrangeStrong(cfg.Site.parsed.Strong)
	p.closers = append(p.closers, p.strong.close)
	if cfg.MDNS {
		discovery, err := p.host.Discover(cfg.Site.parsed.Name, p.node.Meet)
		if err != nil {
			return err
		}
		p.closers = append(p.closers, discovery.Close)
	}
	if cfg.Web != nil && cfg.Web.STUN != nil {
		p.closers = append(p.closers, web.ServeSTUN(cfg.Web.STUN))
	}
	cfg.warn()
	return nil
}

// openData returns the peer's identity and the place for its copies, and has the
// node remember its neighbours and purges there. Without a folder nothing lasts.
func (p *Peer) openData(path string, cfg *node.Config) (ed25519.PrivateKey, store.Blobs, error) {
	if path == "" {
		_, identity, err := ed25519.GenerateKey(nil)
		return identity, new(store.Memory), err
	}
	dir, err := datadir.Open(path)
	if err != nil {
		return nil, nil, err
	}
	p.closers = append(p.closers, dir.Close)

	for _, addr := range dir.Peers() {
		if info, err := p2p.ParsePeer(addr); err == nil {
			cfg.Known = append(cfg.Known, info)
		}
	}
	cfg.Known = p2p.Merge(cfg.Known)
	cfg.Remember = func(nodes []peer.AddrInfo) {
		if err := dir.SavePeers(p2p.Addrs(nodes...)); err != nil {
			p.log.Warn("cannot save the known nodes", "error", err)
		}
	}
	cfg.Purges, cfg.SavePurges = dir.Purges(), func(pages []*wire.Purges) {
		if err := dir.SavePurges(pages); err != nil {
			p.log.Warn("cannot save the purges", "error", err)
		}
	}
	identity, err := dir.Identity()
	return identity, dir.Blobs(), err
}

// SetSite replaces the peer's site file. It refuses, and changes nothing, if the new one
// has another name or lacks the peer's own key.
func (p *Peer) SetSite(s *Site) error {
	if err := s.check(p.cfg.Key); err != nil {
		return err
	}
	if name := p.cfg.Site.parsed.Name; s.parsed.Name != name {
		return fmt.Errorf("the site's name is no longer %q, which makes it another swarm; restart the peer for that", name)
	}
	cfg := p.cfg
	cfg.Site = s
	bootstrap, err := cfg.bootstrap()
	if err == nil {
		p.node.SetSite(s.parsed, bootstrap)
		p.arrangeStrong(s.parsed.Strong)
		cfg.warn()
	}
	return err
}

// site returns the site file in force.
func (p *Peer) site() *site.Site { return p.node.Engine().Site() }

// Close leaves the swarm, after up to three seconds for publishing what was last
// fetched. Shared bodies that are still being read end in an error, and later
// requests go straight to the origin.
func (p *Peer) Close() error { return p.close() }

// Status is a peer's state at one moment.
type Status struct {
	ID     string `json:"id"`
	Site   string `json:"site"`
	Region string `json:"region,omitempty"`
	// Addrs are for other peers' Bootstrap. Each ends in /p2p/ID.
	Addrs []string `json:"addrs"`
	// BehindNAT is set if other peers can reach this one only through a relay or a
	// punched hole.
	BehindNAT bool `json:"behindNAT"`
	// RoutingTable counts the nodes that the peer routes through, and Witnesses
	// the witnesses whose proof it has.
	RoutingTable int `json:"routingTable"`
	Witnesses    int `json:"witnesses"`
	// Browsers counts the browsers attached.
	Browsers int `json:"browsers"`
	// Objects counts the store's copies, whole or partial.
	Objects    int   `json:"objects"`
	StoreBytes int64 `json:"storeBytes"`
	// UploadedBytes counts the chunks sent to other peers since the start.
	UploadedBytes int64 `json:"uploadedBytes"`

	// Coordinates are the peer's place on the network, in milliseconds of round trip,
	// or empty until it has heard from a landmark.
	Coordinates []float64 `json:"coordinates"`
	// OwnsZone is set if it has a zone, which Neighbours border. Otherwise its one
	// neighbour, if any, is the owner of the zone that it lies in.
	OwnsZone   bool `json:"ownsZone"`
	Neighbours int  `json:"neighbours"`
	// Replicas counts the copies that it holds only for others' demand.
	Replicas int `json:"replicas"`
	// Group counts the nodes whose holdings it follows.
	Group int `json:"group"`

	// Strong is the peer's part in strong reads: "home"; as an edge "synchronous", "asynchronous",
	// or "excluded" while it is out of touch with the home; or empty.
	Strong string `json:"strong"`
	// Edges counts the home's edges, and SynchronousEdges those that a write waits for.
	Edges            int `json:"edges"`
	SynchronousEdges int `json:"synchronousEdges"`
}

// Status returns the peer's present state.
func (p *Peer) Status() Status {
	stats, strong := p.node.Stats(), p.strong.cluster.Status()
	objects, bytes := p.store.Usage()
	coordinates := []float64{}
	if at, centre := stats.At, coord.Centre(); at.Known() {
		coordinates = []float64{float64(at.X-centre.X) / 1000, float64(at.Y-centre.Y) / 1000}
	}
	return Status{
		ID: p.host.ID().String(), Site: p.cfg.Site.parsed.Name, Region: p.cfg.Region, Addrs: p2p.Addrs(*host.InfoFromHost(p.host)),
		BehindNAT: p.host.BehindNAT(), RoutingTable: stats.RoutingTable, Witnesses: stats.Witnesses, Browsers: stats.Browsers,
		Objects: objects, StoreBytes: bytes, UploadedBytes: stats.Uploaded,
		Coordinates: coordinates, OwnsZone: stats.Zones.Owns, Neighbours: len(stats.Zones.Neighbours), Replicas: p.store.Replicas(), Group: len(stats.Group),
		Strong: string(strong.Standing), Edges: strong.Edges, SynchronousEdges: strong.Synchronous,
	}
}
