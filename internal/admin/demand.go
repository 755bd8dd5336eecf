package admin

import (
	"net/http"
	"sync"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/admin/demandcsv"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// demand counts the requests for each route, and serves them as a file for "crowdcache plan".
type demand struct {
	site   func() *site.Site
	region string

	mu     sync.Mutex
	counts map[string]int64 // by the route's match
}

func newDemand(site func() *site.Site, region string) *demand {
	return &demand{site: site, region: region, counts: map[string]int64{}}
}

// countURL counts a request for a URL that has a route. With no region there is no file, and so
// the route is not worth looking up.
func (d *demand) countURL(url string) {
	if d.region == "" {
		return
	}
	canonical, _ := digest.CanonicalURL(url, nil) // It has a route.
	d.count(d.site().Route(canonical))
}

func (d *demand) count(r *site.Route) {
	if r == nil || r.Strong {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.counts[r.Match]++
}

func (d *demand) rows() []demandcsv.Count {
	d.mu.Lock()
	defer d.mu.Unlock()
	var rows []demandcsv.Count
	s := d.site()
	for _, r := range s.Routes {
		if r == s.RouteByID(r.ID) {
			rows = append(rows, demandcsv.Count{Content: r.Match, Region: d.region, Requests: d.counts[r.Match]})
		}
	}
	return rows
}

func (d *demand) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	if d.region == "" {
		http.Error(w, "crowdcache: this peer has no region; start it with --region", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	_ = demandcsv.Write(w, d.rows()) // It fails only if the client has gone.
}
