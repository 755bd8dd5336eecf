package crowdcache

import (
	"cmp"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/crowdcache/crowdcache/internal/admin/dashboard"
)

// AdminHandler serves a dashboard at /, /status (a [Status] in JSON), /metrics (for
// Prometheus), /demand.csv and /healthz.
// It asks for no password, so keep it off public addresses.
func (p *Peer) AdminHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		_ = encoder.Encode(p.Status()) // It fails only if the client has gone.
	})
	mux.HandleFunc("GET /demand.csv", p.serveDemand)
	mux.HandleFunc("GET /{$}", p.serveDashboard)
	mux.Handle("GET /metrics", promhttp.HandlerFor(p.metrics.registry, promhttp.HandlerOpts{}))
	// A peer with no swarm still answers every request, so it is healthy.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	return mux
}

func (p *Peer) serveDashboard(w http.ResponseWriter, r *http.Request) {
	// Any site can point a name of its own at loopback, and would then read the URLs here.
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if name := (&url.URL{Host: r.Host}).Hostname(); local != nil && local.IP.IsLoopback() && name != "localhost" && net.ParseIP(name) == nil {
		http.Error(w, "crowdcache: ask for the dashboard as localhost, or by its address", http.StatusForbidden)
		return
	}
	s := p.Status()
	state := dashboard.State{Site: s.Site, ID: s.ID, BehindNAT: s.BehindNAT, Facts: [][2]string{
		{"nodes", strconv.Itoa(s.RoutingTable)}, {"witnesses", strconv.Itoa(s.Witnesses)}, {"browsers", strconv.Itoa(s.Browsers)},
		{"group", strconv.Itoa(s.Group)}, {"objects", strconv.Itoa(s.Objects)}, {"replicas", strconv.Itoa(s.Replicas)},
		{"stored", humanize.Bytes(uint64(s.StoreBytes))}, {"uploaded", humanize.Bytes(uint64(s.UploadedBytes))},
	}}
	for _, c := range p.host.Network().Conns() {
		if id := c.RemotePeer(); !slices.ContainsFunc(state.Peers, func(p dashboard.Peer) bool { return p.ID == id.String() }) {
			state.Peers = append(state.Peers, dashboard.Peer{
				ID: id.String(), Addr: c.RemoteMultiaddr().String(), Role: p.node.Role(id),
				RTT: p.host.Peerstore().LatencyEWMA(id).Round(100 * time.Microsecond),
			})
		}
	}
	slices.SortFunc(state.Peers, func(a, b dashboard.Peer) int { return cmp.Or(cmp.Compare(b.Role, a.Role), cmp.Compare(a.ID, b.ID)) })
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'")
	w.Header().Set("Cache-Control", "no-store")
	if err := p.metrics.tally.Write(w, state); err != nil {
		p.log.Debug("the dashboard was not sent", "error", err)
	}
}
