package gateway

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// A loopGuard marks the requests that go to a proxy's origin with CDN-Loop (RFC 8586), so that
// the proxy knows one that comes back to it. It is safe for concurrent use.
type loopGuard struct {
	id string

	mu      sync.RWMutex
	origins []*url.URL
}

func newLoopGuard() *loopGuard {
	return &loopGuard{id: "crowdcache-" + strings.ToLower(rand.Text()[:12])}
}

// watch has the requests to an origin marked from now on.
func (g *loopGuard) watch(origin *url.URL) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.origins = append(g.origins, origin)
}

func (g *loopGuard) watches(u *url.URL) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return slices.ContainsFunc(g.origins, func(origin *url.URL) bool { return nethttp.SameOrigin(origin, u) })
}

func (g *loopGuard) wrap(next http.RoundTripper) http.RoundTripper {
	return nethttp.RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		if g.watches(r.URL) {
			r = r.Clone(r.Context())
			r.Header.Add("Cdn-Loop", g.id)
		}
		return next.RoundTrip(r)
	})
}

// hasPassed reports whether a request has this guard's mark.
func (g *loopGuard) hasPassed(h http.Header) bool {
	return slices.ContainsFunc(h["Cdn-Loop"], func(field string) bool { return strings.Contains(field, g.id) })
}
