// Package stronghttp is the HTTP face of package coherent: the routes with "consistency": "strong".
//
// Reads and writes are each a [gateway.Backend] at the peer that takes the request, and a half of the
// [coherent.Face] at the home.
package stronghttp

import (
	"errors"
	"net/http"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

const faceName = "HTTP"

var errSiteFile = errors.New("the home's site file has another route for this URL")

// Config describes a peer's strong routes.
type Config struct {
	Cluster *coherent.Cluster
	// Site returns the site file in force.
	Site func() *site.Site
	// At the home, Origin takes the fetches for everybody, and Verbatim the writes.
	Origin   engine.Origin
	Verbatim http.RoundTripper
	// CountBytes is told of the bytes that callers get from the cache.
	CountBytes func(policy.Source, int64)
}

// Routes answers the strong routes, at an edge or at the home.
type Routes struct {
	cluster    *coherent.Cluster
	site       func() *site.Site
	origin     engine.Origin
	verbatim   http.RoundTripper
	countBytes func(policy.Source, int64)
}

type (
	reader struct{ *Routes }
	writer struct{ *Routes }
	face   struct{ *Routes }
)

// New returns the strong routes of a cluster.
func New(cfg Config) *Routes {
	r := &Routes{
		cluster:    cfg.Cluster,
		site:       cfg.Site,
		origin:     cfg.Origin,
		verbatim:   cfg.Verbatim,
		countBytes: cfg.CountBytes,
	}
	cfg.Cluster.Handle(faceName, face{r})
	return r
}

// Route implements [gateway.Router].
func (r *Routes) Route(req *policy.Request) (gateway.Backend, bool) {
	switch {
	case !r.covers(req):
		return nil, false
	case policy.Changes(r.site(), req):
		return writer{r}, true
	}
	return reader{r}, true
}

func (r *Routes) covers(req *policy.Request) bool {
	if policy.Unsafe(req.Method) {
		return r.writtenTo(req.URL) != nil
	}
	return policy.StrongRoute(r.site(), req.URL) != nil
}

// Finish implements [gateway.Backend] for reads and writes alike. No cache downstream may reuse the
// response without asking, as it would not hear of the next write.
func (r *Routes) Finish(resp *http.Response, req *policy.Request, o policy.Outcome) {
	header := nethttp.Lower(resp.Header)
	policy.Unkeepable(header)
	resp.Header = nethttp.Canonical(header)
	if o.Source != policy.FromOrigin && req.Method != http.MethodHead {
		r.countBytes(o.Source, resp.ContentLength)
	}
}

// pass leaves a request to Forward.
func pass(reason policy.Reason) engine.Answer {
	return engine.Answer{Outcome: policy.Forwarded(reason)}
}
