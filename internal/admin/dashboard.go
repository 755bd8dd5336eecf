package admin

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/admin/dashboard"
)

const dashboardPolicy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"

func (s *server) serveDashboard(w http.ResponseWriter, r *http.Request) {
	if mayBeDNSRebinding(r) {
		http.Error(w, "crowdcache: ask for the dashboard as localhost, or by its address", http.StatusForbidden)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", dashboardPolicy)
	w.Header().Set("Cache-Control", "no-store")
	if err := s.Metrics.history.Write(w, s.dashboardState()); err != nil {
		s.Log.Debug("the dashboard was not sent", "error", err)
	}
}

// mayBeDNSRebinding reports whether a request came to loopback under a foreign name. Any site can
// point a name of its own at loopback, and would then read the URLs on the dashboard.
func mayBeDNSRebinding(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok || !local.IP.IsLoopback() {
		return false
	}
	name := (&url.URL{Host: r.Host}).Hostname()
	return name != "localhost" && net.ParseIP(name) == nil
}

func (s *server) dashboardState() dashboard.State {
	g := s.Gauges()
	return dashboard.State{
		Site:      s.Metrics.site().Name,
		ID:        s.Host.ID().String(),
		BehindNAT: g.BehindNAT,
		Front:     s.frontState(),
		Peers:     s.connectedPeers(),
		Facts: [][2]string{
			{"nodes", strconv.Itoa(g.RoutingTable)},
			{"witnesses", strconv.Itoa(g.Witnesses)},
			{"browsers", strconv.Itoa(g.Browsers)},
			{"group", strconv.Itoa(g.Group)},
			{"objects", strconv.Itoa(g.Objects)},
			{"replicas", strconv.Itoa(g.Replicas)},
			{"stored", humanize.Bytes(uint64(g.StoreBytes))},
			{"uploaded", humanize.Bytes(uint64(g.UploadedBytes))},
		},
	}
}

// connectedPeers lists each once, by role and then by ID.
func (s *server) connectedPeers() []dashboard.Peer {
	var peers []dashboard.Peer
	listed := map[peer.ID]bool{}
	for _, conn := range s.Host.Network().Conns() {
		id := conn.RemotePeer()
		if listed[id] {
			continue
		}
		listed[id] = true
		peers = append(peers, dashboard.Peer{
			ID:   id.String(),
			Addr: conn.RemoteMultiaddr().String(),
			Role: s.Node.Role(id),
			RTT:  s.Host.Peerstore().LatencyEWMA(id).Round(100 * time.Microsecond),
		})
	}
	slices.SortFunc(peers, func(a, b dashboard.Peer) int {
		return cmp.Or(cmp.Compare(b.Role, a.Role), cmp.Compare(a.ID, b.ID))
	})
	return peers
}
