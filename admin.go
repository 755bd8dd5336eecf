package crowdcache

import (
	"encoding/json"
	"io"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/crowdcache/crowdcache/internal/policy"
)

// AdminHandler serves /status (a [Status] in JSON), /metrics (for Prometheus) and
// /healthz. It asks for no password, so keep it off public addresses.
func (p *Peer) AdminHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		_ = encoder.Encode(p.Status()) // It fails only if the client has gone.
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(p.metrics.registry, promhttp.HandlerOpts{}))
	// A peer with no swarm still answers every request, so it is healthy.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	return mux
}

type metrics struct {
	registry        *prometheus.Registry
	requests, bytes *prometheus.CounterVec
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
	with.NewCounterFunc(prometheus.CounterOpts{
		Name: "crowdcache_uploaded_bytes_total", Help: "Chunk bytes sent to other peers.",
	}, func() float64 { return float64(p.node.Stats().Uploaded) })

	with.NewCounterFunc(prometheus.CounterOpts{
		Name: "crowdcache_messages_total", Help: "Requests received from other peers, other than for chunks.",
	}, func() float64 { return float64(p.node.Messages()) })

	return &metrics{
		registry: registry,
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "crowdcache_requests_total", Help: "Requests by where the answer came from, and if from the origin, why.",
		}, []string{"source", "reason"}),
		bytes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "crowdcache_response_bytes_total", Help: "Body bytes given to callers, by where they came from.",
		}, []string{"source"}),
	}
}

func (m *metrics) countRequest(o policy.Outcome) {
	m.requests.WithLabelValues(string(o.Source), string(o.Reason)).Inc()
}

func (m *metrics) countBytes(source policy.Source, n int64) {
	m.bytes.WithLabelValues(string(source)).Add(float64(n))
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
