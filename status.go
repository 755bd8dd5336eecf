package crowdcache

import (
	"net/http"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/crowdcache/crowdcache/internal/admin"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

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
	// Siblings counts the connected nodes that take browsers at the same URL, as behind one load balancer.
	Siblings int `json:"siblings"`
	// Objects counts the store's copies, whole or partial.
	Objects    int   `json:"objects"`
	StoreBytes int64 `json:"storeBytes"`
	// UploadedBytes counts the chunks sent to other peers since the start.
	UploadedBytes int64 `json:"uploadedBytes"`
	// ReadBytes counts what the peer's own callers have read since the start, by where it came
	// from: "local", "node", "peer" (a browser) or "origin".
	ReadBytes map[string]int64 `json:"readBytes"`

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

	// Front is nil unless the peer stands in front of a site.
	Front *FrontStatus `json:"front,omitempty"`
}

// Status returns the peer's present state.
func (p *Peer) Status() Status {
	stats := p.node.Stats()
	strong := p.strong.Status()
	objects, bytes := p.store.Usage()
	return Status{
		ID:               p.host.ID().String(),
		Site:             p.cfg.Site.parsed.Name,
		Region:           p.cfg.Region,
		Addrs:            p.addrs(),
		BehindNAT:        p.host.BehindNAT(),
		RoutingTable:     stats.RoutingTable,
		Witnesses:        stats.Witnesses,
		Browsers:         stats.Browsers,
		Siblings:         p.node.Browsers().Siblings(),
		Objects:          objects,
		StoreBytes:       bytes,
		UploadedBytes:    stats.Uploaded,
		ReadBytes:        p.metrics.ReadBytes(),
		Coordinates:      coordinates(stats.At),
		OwnsZone:         stats.Zones.Owns,
		Neighbours:       len(stats.Zones.Neighbours),
		Replicas:         p.store.Replicas(),
		Group:            len(stats.Group),
		Strong:           string(strong.State),
		Edges:            strong.Edges,
		SynchronousEdges: strong.Synchronous,
		Front:            p.frontStatus(),
	}
}

func (p *Peer) addrs() []string { return p2p.Addrs(*host.InfoFromHost(p.host)) }

// coordinates returns a point in milliseconds from the centre. It is never nil, which JSON would show as null.
func coordinates(at wire.Point) []float64 {
	if !at.Known() {
		return []float64{}
	}
	centre := coord.Centre()
	return []float64{float64(at.X-centre.X) / 1000, float64(at.Y-centre.Y) / 1000}
}

// AdminHandler serves a dashboard at /, /status (a [Status] in JSON), /metrics (for
// Prometheus), /demand.csv, /addrs, /healthz and /readyz. In front of a site, a POST to /surge sets the surge mode.
// It asks for no password, so keep it off public addresses.
func (p *Peer) AdminHandler() http.Handler {
	return admin.Handler(admin.Config{
		Metrics:  p.metrics,
		Host:     p.host,
		Node:     p.node,
		Front:    p.front,
		Log:      p.cfg.Log,
		Health:   p.health,
		Refusals: p.refusals,
		Addrs:    p.addrs,
		Status:   func() any { return p.Status() },
		Gauges:   p.gauges,
	})
}

func (p *Peer) gauges() admin.Gauges {
	s := p.Status()
	return admin.Gauges{
		BehindNAT:        s.BehindNAT,
		RoutingTable:     s.RoutingTable,
		Witnesses:        s.Witnesses,
		Browsers:         s.Browsers,
		Objects:          s.Objects,
		Replicas:         s.Replicas,
		StoreBytes:       s.StoreBytes,
		UploadedBytes:    s.UploadedBytes,
		Neighbours:       s.Neighbours,
		Group:            s.Group,
		Edges:            s.Edges,
		SynchronousEdges: s.SynchronousEdges,
		Excluded:         s.Strong == string(coherent.Excluded),
	}
}
