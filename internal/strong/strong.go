// Package strong is a peer's part in its site's strong reads. From the site file and the peer's key
// it works out whether the peer is the home, an edge or neither, and it plugs the strong routes into
// the gateway.
//
// Package coherent is the cache itself, and package stronghttp its HTTP front end.
package strong

import (
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/strong/stronghttp"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// Protocol names the streams that a member opens and accepts on its host.
const Protocol = coherent.Protocol

// Config describes a member.
type Config struct {
	Host host.Host
	Log  *slog.Logger
	// SiteName never changes. Site returns the site file in force, and is not called before
	// [Member.Configure].
	SiteName string
	Site     func() *site.Site
	// A peer can be an edge if it has a Key and is not ClientOnly.
	Key        ed25519.PrivateKey
	ClientOnly bool
	// Origins are used only while the peer is the home.
	Origins *gateway.Origins
	// CountBytes is told of the bytes that callers get from the cache.
	CountBytes func(policy.Source, int64)
}

// A Member is one peer's part in strong reads. It is safe for concurrent use.
type Member struct {
	host      host.Host
	site      func() *site.Site
	canBeEdge bool
	cluster   *coherent.Cluster
	routes    *stronghttp.Routes
	// active is set if the peer is the home or an edge. It stays set when the peer closes, so
	// that a write then fails, and does not go round the home.
	active atomic.Bool

	mu     sync.Mutex
	closed bool
	// layout is the home and the strong routes of the last site file. It is nil before the first.
	layout []string
}

// New returns a member that is neither the home nor an edge until [Member.Configure].
func New(cfg Config) *Member {
	credentials := newCredentials(cfg.SiteName, cfg.Site)
	clusterCfg := coherent.Config{Host: cfg.Host, Log: cfg.Log, Admits: credentials.verify, ReadOnly: credentials.isReadOnly}
	if cfg.Key != nil {
		clusterCfg.Credential = credentials.issue(cfg.Key, cfg.Host.ID())
	}
	cluster := coherent.New(clusterCfg)
	routes := stronghttp.New(stronghttp.Config{
		Cluster:    cluster,
		Site:       cfg.Site,
		Origin:     nethttp.Origin{RoundTripper: cfg.Origins.Base},
		Verbatim:   cfg.Origins.Verbatim,
		CountBytes: cfg.CountBytes,
	})
	return &Member{host: cfg.Host, site: cfg.Site, canBeEdge: cfg.Key != nil && !cfg.ClientOnly, cluster: cluster, routes: routes}
}

// Configure makes the peer the home if the site file names it, and else an edge if it can be one.
func (m *Member) Configure(s *site.Site) {
	cfg := s.Strong
	home, _ := p2p.ParsePeer(cfg.Home) // It has been checked, or there is none.
	if home.ID != m.host.ID() && !m.canBeEdge {
		home = peer.AddrInfo{}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return
	}
	m.cluster.Arrange(coherent.Layout{Home: home, Threshold: cfg.Threshold, Fixed: cfg.Fixed})
	m.active.Store(home.ID != "")
	layout := layoutOf(s)
	if m.layout != nil && !slices.Equal(layout, m.layout) {
		m.cluster.Invalidate() // By its last site file, this peer may have let writes go round the home.
	}
	m.layout = layout
}

// layoutOf lists all in a site file that decides which writes go through the home, and what they void.
func layoutOf(s *site.Site) []string {
	layout := []string{s.Strong.Home}
	for _, route := range s.Routes {
		layout = append(layout, fmt.Sprint(route.Match, route.Strong, route.Bypass, route.Methods, route.Tables))
	}
	return layout
}

// Route implements [gateway.Router]. At a peer that is neither the home nor an edge, the engine
// passes the strong routes to the origin.
func (m *Member) Route(req *policy.Request) (gateway.Backend, bool) {
	if !m.active.Load() {
		return nil, false
	}
	return m.routes.Route(req)
}

// Purged voids, in the background, the tables that some purges name. That is left to the home,
// which hears of every purge as any node does.
func (m *Member) Purged(purges []wire.Purge) {
	if m.cluster.Status().State != coherent.Home {
		return
	}
	var targets []digest.Key
	for _, p := range purges {
		targets = append(targets, p.Target)
	}
	switch tables, all := policy.PurgedTables(m.site(), targets); {
	case all:
		m.cluster.Invalidate()
	case len(tables) > 0:
		m.cluster.Invalidate(tables...)
	}
}

// HasHeartbeat reports whether this peer and another are a home and its edge, which exchange heartbeats.
func (m *Member) HasHeartbeat(id peer.ID) bool { return m.host.ConnManager().IsProtected(id, Protocol) }

// Status returns the member's present state.
func (m *Member) Status() coherent.Status { return m.cluster.Status() }

// Close leaves the cluster for good. It never fails.
func (m *Member) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	m.cluster.Close()
	return nil
}

// Attach returns t with the member's cluster attached, for [ClusterOf]. That is how package sqlcache
// reaches a peer's cluster, without a word of it in the public API.
func (m *Member) Attach(t http.RoundTripper) http.RoundTripper {
	return attached{RoundTripper: t, cluster: m.cluster}
}

// ClusterOf returns the cluster of the peer whose Transport is t.
func ClusterOf(t http.RoundTripper) *coherent.Cluster { return t.(attached).cluster }

type attached struct {
	http.RoundTripper
	cluster *coherent.Cluster
}
