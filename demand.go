package crowdcache

import (
	"net/http"
	"sync"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/admin/demandcsv"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// demand counts the requests for each route, by its match, for "crowdcache plan".
type demand struct {
	mu     sync.Mutex
	counts map[string]int64
}

func (d *demand) count(r *site.Route) {
	if r == nil || r.Strong {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.counts == nil {
		d.counts = map[string]int64{}
	}
	d.counts[r.Match]++
}

// countRequest counts a request by one of the peer's own callers.
func (p *Peer) countRequest(url string, o policy.Outcome) {
	if p.metrics.countRequest(url, o); p.cfg.Region != "" && o.Reason != policy.NoRoute {
		canonical, _ := digest.CanonicalURL(url, nil) // It has a route.
		p.demand.count(p.site().Route(canonical))
	}
}

// countLookup counts one by an attached browser.
func (p *Peer) countLookup(want *wire.Want, f *fmd.FMD) {
	p.metrics.countLookup(want.Key, f)
	p.demand.count(p.site().RouteByID(want.Route))
}

func (p *Peer) serveDemand(w http.ResponseWriter, _ *http.Request) {
	if p.cfg.Region == "" {
		http.Error(w, "crowdcache: this peer has no region; start it with --region", http.StatusNotFound)
		return
	}
	var counts []demandcsv.Count
	p.demand.mu.Lock()
	s := p.site()
	for _, r := range s.Routes {
		if r == s.RouteByID(r.ID) {
			counts = append(counts, demandcsv.Count{Content: r.Match, Region: p.cfg.Region, Requests: p.demand.counts[r.Match]})
		}
	}
	p.demand.mu.Unlock()
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	_ = demandcsv.Write(w, counts) // It fails only if the client has gone.
}
