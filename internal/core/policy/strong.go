package policy

import (
	"cmp"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// StrongLifetime is how long a strong read is kept where nothing says otherwise. It bounds the
// harm of a write that did not pass through the home.
const StrongLifetime = 10 * time.Minute

// StrongRoute returns a URL's route if that is strong, or else nil.
func StrongRoute(s *site.Site, url string) *site.Route {
	if route, _, ok := routeOf(s, url); ok && route.Strong {
		return route
	}
	return nil
}

// MatchStrong is [Match] for the strong routes, which that refuses.
func MatchStrong(s *site.Site, r *Request) (*Query, Reason) {
	route, url, ok := routeOf(s, r.URL)
	if !ok || !route.Strong {
		return nil, NoRoute
	}
	return match(s, route, url, r)
}

// KeepsStrong returns how long edges may keep the response to q.Fetch, or why they may not. It
// needs no lifetime, and may be no-cache: every use of it is confirmed.
func (q *Query) KeepsStrong(status int, h Header, now time.Time) (time.Duration, Reason) {
	if reason := unstorable(status, h); reason != "" {
		return 0, reason
	}
	unguessed := *q
	unguessed.Route = &site.Route{MaxAge: q.Route.MaxAge}
	lifetime, reason := unguessed.lifetime(status, h, now)
	switch {
	case reason != "":
		return 0, reason
	case status >= 500:
		return 0, OriginError
	case len(q.Varies(h)) > 0:
		return 0, Vary
	case encoded(h):
		return 0, Encoded
	default:
		return cmp.Or(lifetime, q.Route.MaxAge, StrongLifetime), ""
	}
}

// Unkeepable has the caches downstream of an edge, which hear of no write, ask it before every use.
func Unkeepable(h Header) {
	general, targeted := h.directives("cache-control"), h.directives("cdn-cache-control")
	control := []string{"no-cache"}
	for _, name := range []string{"no-store", "private", "no-transform"} {
		if general.has(name) || targeted.has(name) {
			control = append(control, name)
		}
	}
	h.Set("cache-control", strings.Join(control, ", "))
	delete(h, "cdn-cache-control")
	delete(h, "expires")
}
