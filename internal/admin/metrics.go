package admin

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/admin/dashboard"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

// Metrics counts a peer's requests for Prometheus, the dashboard and the demand file. It is safe for
// concurrent use.
type Metrics struct {
	site                     func() *site.Site
	requests, bytes, lookups *prometheus.CounterVec
	history                  *dashboard.History
	demand                   *demand
}

// NewMetrics takes a function that returns the site file in force, and the peer's region, if it has one.
func NewMetrics(site func() *site.Site, region string) *Metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &Metrics{
		site: site,
		requests: counter("crowdcache_requests_total",
			"Requests by where the answer came from, and if from the origin, why.", "source", "reason"),
		bytes: counter("crowdcache_response_bytes_total",
			"Body bytes given to callers, by where they came from.", "source"),
		lookups: counter("crowdcache_browser_lookups_total",
			"Walks for attached browsers, by whether they found a listing.", "found"),
		history: dashboard.New(),
		demand:  newDemand(site, region),
	}
}

// CountRequest counts a request by one of the peer's own callers.
func (m *Metrics) CountRequest(url string, o policy.Outcome) {
	m.history.Request(url, o)
	m.requests.WithLabelValues(string(o.Source), string(o.Reason)).Inc()
	if o.Reason != policy.NoRoute {
		m.demand.countURL(url)
	}
}

// CountBytes counts what a caller has read.
func (m *Metrics) CountBytes(source policy.Source, n int64) {
	m.history.Bytes(source, n)
	m.bytes.WithLabelValues(string(source)).Add(float64(n))
}

// ReadBytes returns all that callers have read, by its source.
func (m *Metrics) ReadBytes() map[string]int64 { return m.history.TotalBytes() }

// CountLookup counts a walk for an attached browser. f is what it found, if anything.
func (m *Metrics) CountLookup(want *wire.Want, f *fmd.FMD) {
	found := f != nil
	m.history.Lookup("key "+want.Key.String(), found)
	m.lookups.WithLabelValues(strconv.FormatBool(found)).Inc()
	m.demand.count(m.site().RouteByID(want.Route))
}

// newRegistry gathers all that /metrics shows.
func (s *server) newRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		s.Metrics.requests, s.Metrics.bytes, s.Metrics.lookups,
	)

	gauge := func(name, help string, value func(Gauges) int64) {
		opts := prometheus.GaugeOpts{Name: name, Help: help}
		registry.MustRegister(prometheus.NewGaugeFunc(opts, func() float64 { return float64(value(s.Gauges())) }))
	}
	gauge("crowdcache_routing_table_nodes", "Nodes in the routing table.",
		func(g Gauges) int64 { return int64(g.RoutingTable) })
	gauge("crowdcache_witnesses", "Witnesses whose proof is known.",
		func(g Gauges) int64 { return int64(g.Witnesses) })
	gauge("crowdcache_browsers", "Browsers attached.",
		func(g Gauges) int64 { return int64(g.Browsers) })
	gauge("crowdcache_store_objects", "Copies in the store, whole or partial.",
		func(g Gauges) int64 { return int64(g.Objects) })
	gauge("crowdcache_store_bytes", "Space that the store takes.",
		func(g Gauges) int64 { return g.StoreBytes })
	gauge("crowdcache_zone_neighbours", "Nodes whose zones border this one's.",
		func(g Gauges) int64 { return int64(g.Neighbours) })
	gauge("crowdcache_replicas", "Copies held only for others' demand.",
		func(g Gauges) int64 { return int64(g.Replicas) })
	gauge("crowdcache_group_nodes", "Nodes whose holdings are followed.",
		func(g Gauges) int64 { return int64(g.Group) })
	gauge("crowdcache_edges", "Edges that the home has.",
		func(g Gauges) int64 { return int64(g.Edges) })
	gauge("crowdcache_synchronous_edges", "Edges that a write waits for.",
		func(g Gauges) int64 { return int64(g.SynchronousEdges) })
	gauge("crowdcache_edge_excluded", "1 if this edge is out of touch with the home.",
		func(g Gauges) int64 { return oneIf(g.Excluded) })
	gauge("crowdcache_ready", "1 if the node has started, and is not stopping.",
		func(Gauges) int64 { return oneIf(s.Health.IsReady()) })

	for _, kind := range refusal.Kinds() {
		opts := prometheus.CounterOpts{
			Name:        "crowdcache_refused_total",
			Help:        "Peers, browsers and requests refused at a limit.",
			ConstLabels: prometheus.Labels{"kind": string(kind)},
		}
		registry.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(s.Refusals.Count(kind)) }))
	}

	counter := func(name, help string, value func() int64) {
		opts := prometheus.CounterOpts{Name: name, Help: help}
		registry.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(value()) }))
	}
	counter("crowdcache_uploaded_bytes_total", "Chunk bytes sent to other peers.",
		func() int64 { return s.Gauges().UploadedBytes })
	counter("crowdcache_messages_total", "Requests received from other peers, other than for chunks.",
		s.Node.Messages)
	counter("crowdcache_browser_requests_total", "Requests received from attached browsers, of any kind.",
		func() int64 { return s.Node.Browsers().Stats().Requests })
	counter("crowdcache_shed_total", "Introductions and lookups refused for want of CPU.",
		func() int64 { return s.Node.Browsers().Stats().Shed })
	if s.Front != nil {
		registry.MustRegister(frontMetrics(s.Front)...)
	}
	return registry
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
