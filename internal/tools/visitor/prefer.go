package visitor

import (
	"math/rand/v2"
	"slices"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Prefer returns the arguments of [New] for a visitor of a page. A visitor has one node for all
// routes, so that is from the set of the page's own route, or else of the first route with one.
func Prefer(s *site.Site, page string, nodes []string) (*site.Site, []string) {
	url, _ := digest.CanonicalURL(page, nil) // Without one there is no route.
	for _, route := range append([]*site.Route{s.Route(url)}, s.Routes...) {
		if route == nil {
			continue
		}
		set := slices.DeleteFunc(slices.Clone(route.Nodes), func(node string) bool { return !site.IsURL(node) })
		if len(set) > 0 {
			first := rand.IntN(len(set)) // Only the first few are raced.
			s = new(*s)
			s.Nodes = slices.Concat(set[first:], set[:first])
			return s, slices.Concat(s.Nodes, slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return slices.Contains(set, node) }))
		}
	}
	return s, nodes
}
