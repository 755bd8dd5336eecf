package crowdcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/admin"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/disk"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong"
	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/node"
)

// closeGrace is how long Close waits for publishing to finish.
const closeGrace = 3 * time.Second

// Join starts a peer, which the caller must close. It does not wait for the
// swarm: while no other node can be reached, the origin serves.
func Join(cfg Config) (*Peer, error) {
	p := &Peer{cfg: cfg}
	p.close = sync.OnceValue(p.runClosers)
	if err := p.start(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// start builds the peer's parts, each on those before it.
func (p *Peer) start() error {
	cfg := &p.cfg
	if err := cfg.check(); err != nil {
		return err
	}
	cfg.setDefaults()
	bootstrap, err := cfg.bootstrap()
	if err != nil {
		return err
	}

	origins := gateway.NewOrigins(cfg.Origin)
	p.onClose(origins.Close)
	var inFront front.Options
	if cfg.Front != nil {
		inFront, err = cfg.Front.options(cfg.Log)
		if err != nil {
			return err
		}
		inFront.WrapOrigins(origins)
	}
	p.siteFile.Store(cfg.Site)
	p.refusals = refusal.NewCounter(cfg.Log)
	p.metrics = admin.NewMetrics(p.site, cfg.Region)

	data, err := disk.Open(cfg.Data, cfg.Log)
	if err != nil {
		return err
	}
	p.onClose(data.Close)
	p.store, err = store.Open(data.Blobs, cfg.StoreSize)
	if err != nil {
		return err
	}

	p.host, err = p2p.NewHost(p2p.Config{
		Identity:  data.Identity,
		Listen:    cfg.Listen,
		Announce:  cfg.Announce,
		SwarmKey:  cfg.SwarmKey,
		Protocols: []protocol.ID{strong.Protocol},
		Refusals:  p.refusals,
	})
	if err != nil {
		return err
	}
	p.onClose(p.host.Close)

	p.strong = strong.New(p.strongConfig(origins))
	p.node, err = node.New(p.nodeConfig(origins, data, bootstrap))
	if err != nil {
		return err
	}
	p.onClose(p.closeNode)
	p.health = health.New(p.node.Started())
	var purger *gateway.Purger
	if cfg.Front != nil && cfg.Key != nil {
		purger = gateway.NewPurger(p.Purge)
		p.onClose(purger.Close)
	}
	p.gateway = gateway.New(gateway.Config{
		Engine:  p.node.Engine(),
		Origins: origins,
		Metrics: p.metrics,
		Log:     cfg.Log,
		Router:  p.strong,
		Purger:  purger,
	})

	p.tunnels = task.NewGroup()
	p.onClose(p.closeTunnels)
	if cfg.Front != nil {
		p.front = front.New(p.frontConfig(inFront))
		p.onClose(p.front.Close)
	}

	p.node.Join()
	p.strong.Configure(cfg.Site.parsed)
	p.onClose(p.strong.Close)
	if cfg.MDNS {
		discovery, err := p.host.Discover(cfg.Site.parsed.Name, p.node.Meet)
		if err != nil {
			return err
		}
		p.onClose(discovery.Close)
	}
	if cfg.Web != nil && cfg.Web.STUN != nil {
		p.onClose(web.ServeSTUN(cfg.Web.STUN))
	}
	cfg.warn()
	return nil
}

func (p *Peer) strongConfig(origins *gateway.Origins) strong.Config {
	key := p.cfg.Key
	if p.cfg.EdgeKey != nil {
		key = p.cfg.EdgeKey
	}
	return strong.Config{
		Host:       p.host,
		Log:        p.cfg.Log,
		SiteName:   p.cfg.Site.parsed.Name,
		Site:       p.site,
		Key:        key,
		ClientOnly: p.cfg.ClientOnly,
		Origins:    origins,
		CountBytes: p.metrics.CountBytes,
	}
}

func (p *Peer) frontConfig(options front.Options) front.Config {
	return front.Config{
		Options:  options,
		Gateway:  p.gateway,
		Engine:   p.node.Engine(),
		Browsers: p.node.Browsers(),
		Endpoint: p.WebHandler(),
		SiteFile: func() []byte { return p.siteFile.Load().text },
	}
}

func (p *Peer) nodeConfig(origins *gateway.Origins, data *disk.Data, bootstrap []peer.AddrInfo) node.Config {
	return node.Config{
		Host:      p.host,
		BehindNAT: p.host.BehindNAT,
		Site:      p.cfg.Site.parsed,
		Store:     p.store,
		Origin:    nethttp.Origin{RoundTripper: origins.Base, Public: origins.Public, Habits: nethttp.NewHabits()},
		Log:       p.cfg.Log,

		Key:          p.cfg.Key,
		WitnessRate:  float64(p.cfg.WitnessRate),
		UploadLimit:  p.cfg.UploadLimit,
		Web:          p.cfg.Web.describe(),
		Bootstrap:    bootstrap,
		Discover:     p.discoverer(),
		Resolve:      resolveNode,
		HasHeartbeat: func(id peer.ID) bool { return p.host.ConnManager().IsProtected(id, strong.Protocol) },

		Known:      data.Nodes,
		Remember:   data.SaveNodes,
		Purges:     data.Purges,
		SavePurges: data.SavePurges,

		Count:  p.metrics.CountBytes,
		Looked: p.metrics.CountLookup,
		Purged: p.strong.Purged,
	}
}

// discoverer returns the function that finds the nodes of Config.Discover, or nil if that is empty.
func (p *Peer) discoverer() func(context.Context) []peer.AddrInfo {
	if len(p.cfg.Discover) == 0 {
		return nil
	}
	sometimes := rate.Sometimes{Interval: time.Minute}
	return func(ctx context.Context) []peer.AddrInfo {
		var nodes []peer.AddrInfo
		for _, name := range p.cfg.Discover {
			addrs, err := web.Discover(ctx, net.DefaultResolver, name)
			found := p2p.ParseValid(addrs)
			if err == nil && len(found) == 0 {
				err = fmt.Errorf("no node answers at %s; that must be their admin port, and not on loopback alone", name)
			}
			if err != nil && ctx.Err() == nil {
				sometimes.Do(func() { p.cfg.Log.Warn("cannot discover other nodes yet", "error", err) })
			}
			nodes = append(nodes, found...)
		}
		return nodes
	}
}

// resolveNode returns who one of a route's nodes is. For a URL it takes that server's own word.
func resolveNode(ctx context.Context, name string) (peer.AddrInfo, error) {
	if !site.IsURL(name) {
		return p2p.ParsePeer(name)
	}
	addrs, err := web.Addrs(ctx, name)
	nodes := p2p.ParseValid(addrs)
	if len(nodes) == 0 {
		return peer.AddrInfo{}, cmp.Or(err, errors.New("it gives no address that can be dialled"))
	}
	return nodes[0], nil
}

func (p *Peer) closeNode() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	return p.node.Close(ctx)
}

func (p *Peer) closeTunnels() error {
	p.tunnels.Close()
	return nil
}

func (p *Peer) onClose(closer func() error) { p.closers = append(p.closers, closer) }

func (p *Peer) runClosers() error {
	var err error
	for _, closer := range slices.Backward(p.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
