package crowdcache

import (
	"io"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/admin/dashboard"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

type metrics struct {
	registry                 *prometheus.Registry
	requests, bytes, lookups *prometheus.CounterVec
	tally                    *dashboard.Tally
}

func newMetrics(p *Peer) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	gauge := func(name, help string, value func(Status) float64) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return value(p.Status()) })
	}
	gauge("crowdcache_routing_table_nodes", "Nodes in the routing table.", func(s Status) float64 { return float64(s.RoutingTable) })
	gauge("crowdcache_witnesses", "Witnesses whose proof is known.", func(s Status) float64 { return float64(s.Witnesses) })
	gauge("crowdcache_browsers", "Browsers attached.", func(s Status) float64 { return float64(s.Browsers) })
	gauge("crowdcache_store_objects", "Copies in the store, whole or partial.", func(s Status) float64 { return float64(s.Objects) })
	gauge("crowdcache_store_bytes", "Space that the store takes.", func(s Status) float64 { return float64(s.StoreBytes) })
	gauge("crowdcache_zone_neighbours", "Nodes whose zones border this one's.", func(s Status) float64 { return float64(s.Neighbours) })
	gauge("crowdcache_replicas", "Copies held only for others' demand.", func(s Status) float64 { return float64(s.Replicas) })
	gauge("crowdcache_group_nodes", "Nodes whose holdings are followed.", func(s Status) float64 { return float64(s.Group) })
	gauge("crowdcache_edges", "Edges that the home has.", func(s Status) float64 { return float64(s.Edges) })
	gauge("crowdcache_synchronous_edges", "Edges that a write waits for.", func(s Status) float64 { return float64(s.SynchronousEdges) })
	with.NewCounterFunc(prometheus.CounterOpts{
		Name: "crowdcache_uploaded_bytes_total", Help: "Chunk bytes sent to other peers.",
	}, func() float64 { return float64(p.node.Stats().Uploaded) })
	with.NewCounterFunc(prometheus.CounterOpts{
		Name: "crowdcache_messages_total", Help: "Requests received from other peers, other than for chunks.",
	}, func() float64 { return float64(p.node.Messages()) })

	return &metrics{
		registry: registry, tally: dashboard.New(),
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "crowdcache_requests_total", Help: "Requests by where the answer came from, and if from the origin, why.",
		}, []string{"source", "reason"}),
		lookups: with.NewCounterVec(prometheus.CounterOpts{
			Name: "crowdcache_browser_lookups_total", Help: "Walks for attached browsers, by whether they found a listing.",
		}, []string{"found"}),
		bytes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "crowdcache_response_bytes_total", Help: "Body bytes given to callers, by where they came from.",
		}, []string{"source"}),
	}
}

func (m *metrics) countRequest(url string, o policy.Outcome) {
	m.tally.Request(url, o)
	m.requests.WithLabelValues(string(o.Source), string(o.Reason)).Inc()
}

func (m *metrics) countBytes(source policy.Source, n int64) {
	m.tally.Bytes(source, n)
	m.bytes.WithLabelValues(string(source)).Add(float64(n))
}

func (m *metrics) countLookup(key digest.Key, f *fmd.FMD) {
	m.tally.Lookup("key "+key.String(), f != nil)
	m.lookups.WithLabelValues(strconv.FormatBool(f != nil)).Inc()
}

// An originBody counts what is read from it.
type originBody struct {
	io.ReadCloser
	metrics *metrics
}

func (b originBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.metrics.countBytes(policy.FromOrigin, int64(n))
	return n, err
}
