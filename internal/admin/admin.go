// Package admin counts what a peer does, and serves that to its operator: the status, Prometheus
// metrics, the dashboard and the demand file.
package admin

import (
	"encoding/json"
	"io"
	"log/slog"
	"net/http"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

// Config says where the pages find what they show.
type Config struct {
	Metrics *Metrics
	Host    host.Host
	Node    Node
	// Front is nil unless the node stands in front of a site.
	Front    *front.Front
	Log      *slog.Logger
	Health   *health.State
	Refusals *refusal.Counter
	// Addrs returns the node's multiaddrs.
	Addrs func() []string
	// Status returns what /status shows in JSON.
	Status func() any
	// Gauges returns the figures for /metrics and the dashboard.
	Gauges func() Gauges
}

// A Node is the peer's part in the swarm.
type Node interface {
	Browsers() *browsers.Hub
	// Role says in a word what another peer is to this one.
	Role(id peer.ID) string
	// Messages counts the requests received from other peers.
	Messages() int64
}

// Gauges are the figures of crowdcache.Status, which says what each means.
type Gauges struct {
	BehindNAT                         bool
	RoutingTable, Witnesses, Browsers int
	Objects, Replicas                 int
	StoreBytes, UploadedBytes         int64
	Neighbours, Group                 int
	Edges, SynchronousEdges           int
	Excluded                          bool
}

type server struct {
	Config
	http.Handler
}

// RefusalsOf returns the counter that one of [Handler]'s shows. That is how the command counts what
// its listeners refuse, without a word of it in the public API.
func RefusalsOf(handler http.Handler) *refusal.Counter { return handler.(*server).Refusals }

// Handler serves the admin pages.
func Handler(cfg Config) http.Handler {
	mux := http.NewServeMux()
	s := &server{Config: cfg, Handler: mux}
	mux.HandleFunc("GET /{$}", s.serveDashboard)
	mux.HandleFunc("GET /status", s.serveStatus)
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.newRegistry(), promhttp.HandlerOpts{}))
	mux.Handle("GET /demand.csv", s.Metrics.demand)
	mux.Handle("POST /surge", http.NewCrossOriginProtection().Handler(http.HandlerFunc(s.serveSurge)))
	mux.HandleFunc("GET /healthz", serveHealth)
	mux.Handle("GET /readyz", cfg.Health)
	mux.Handle("GET /addrs", web.ServeAddrs(cfg.Addrs))
	return s
}

func (s *server) serveStatus(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(s.Status()) // It fails only if the client has gone.
}

// serveHealth always says ok: a peer with no swarm still answers every request.
func serveHealth(w http.ResponseWriter, _ *http.Request) {
	_, _ = io.WriteString(w, "ok\n")
}
