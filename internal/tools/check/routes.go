package check

import (
	"encoding/json"
	"path"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

// A proposal is some routes, and the site that they would make. New routes come first there, and changed ones keep their place.
type proposal struct {
	routes []sitefile.Route
	site   *site.Site
	// added counts the new routes.
	added int
}

// with returns the proposal with one more route, or with more headers for one that the site has.
func (p proposal) with(route sitefile.Route) proposal {
	parsed := parseRoute(route)
	if parsed == nil {
		return p
	}
	changed := *p.site
	changed.Routes = slices.Clone(changed.Routes)
	i := slices.IndexFunc(changed.Routes, func(r *site.Route) bool { return r.Match == route.Match && !r.Images })
	if i < 0 {
		changed.Routes = slices.Insert(changed.Routes, 0, parsed)
		p.added++
		slices.SortStableFunc(changed.Routes[:p.added], func(a, b *site.Route) int { return narrowerFirst(a.Match, b.Match) })
	} else {
		present := *changed.Routes[i]
		route.Headers = union(present.Headers, route.Headers)
		present.Headers = route.Headers
		changed.Routes[i] = &present
	}
	p.site = &changed

	p.routes = slices.DeleteFunc(slices.Clone(p.routes), func(r sitefile.Route) bool { return r.Match == route.Match })
	p.routes = append(p.routes, route)
	slices.SortFunc(p.routes, func(a, b sitefile.Route) int { return narrowerFirst(a.Match, b.Match) })
	return p
}

// parseRoute returns nil for a route that is not valid.
func parseRoute(route sitefile.Route) *site.Route {
	text, _ := json.Marshal(map[string]any{"site": "any", "routes": []sitefile.Route{route}}) // These are all strings.
	s, err := site.Parse("", text, nil)
	if err != nil {
		return nil
	}
	return s.Routes[0]
}

// narrowerFirst orders patterns, as the first route that matches applies.
func narrowerFirst(a, b string) int {
	if longer := fixedLength(b) - fixedLength(a); longer != 0 {
		return longer
	}
	return strings.Compare(a, b)
}

func fixedLength(pattern string) int {
	fixed, _, _ := strings.Cut(pattern, "*")
	return len(fixed)
}

func union(a, b []string) []string {
	names := slices.Concat(a, b)
	slices.Sort(names)
	return slices.Compact(names)
}

// cover returns a proposal under which a file is shared too, and no other is the worse for that, if there is one.
func (v *Visit) cover(s *site.Site, p proposal, f *file) (next proposal, ok bool) {
	if v.obstacle(p.site, f) == "" {
		return p, true
	}
	for _, candidate := range v.candidates(s, p, f) {
		next = p.with(candidate)
		if v.obstacle(next.site, f) == "" && len(v.harmed(p, candidate)) == 0 {
			return next, true
		}
	}
	return p, false
}

// candidates returns the routes that might have a file shared, the best first.
func (v *Visit) candidates(s *site.Site, p proposal, f *file) []sitefile.Route {
	usual := v.routeFor(s, f)
	for _, other := range v.harmed(p, usual) {
		usual.Headers = union(usual.Headers, v.keyHeaders(other))
	}
	// A route that is proposed already may have taken the file.
	routes := []sitefile.Route{usual, v.routeFor(p.site, f)}
	if presentRoute(s, f) != nil { // A new route would lack that one's other fields.
		return routes
	}
	u := canonical(f.URL)
	byPath := sitefile.Route{Match: originOf(u) + u.EscapedPath(), Headers: v.keyHeaders(f)}
	byQuery := sitefile.Route{Match: f.URL, Headers: byPath.Headers}
	return append(routes, byPath, byQuery)
}

// harmed returns the files that a route would stop being shared, or would take from a route with "bypass".
func (v *Visit) harmed(p proposal, route sitefile.Route) (files []*file) {
	parsed := parseRoute(route)
	if parsed == nil {
		return nil
	}
	before, after := p.site, p.with(route).site
	for _, f := range v.files {
		if !matches(*parsed, f) {
			continue
		}
		isLost := v.obstacle(after, f) != "" && v.obstacle(before, f) == ""
		if isLost || isBypassed(before, f) && !isBypassed(after, f) {
			files = append(files, f)
		}
	}
	return files
}

func matches(route site.Route, f *file) bool {
	route.Bypass = false
	alone := site.Site{Routes: []*site.Route{&route}}
	return alone.Route(f.URL) != nil
}

func isBypassed(s *site.Site, f *file) bool {
	return s.Route(f.URL) == nil && slices.ContainsFunc(s.Routes, func(r *site.Route) bool { return r.Bypass && matches(*r, f) })
}

// presentRoute returns a file's route, or nil. One for images does not count, as it yields to any new one.
func presentRoute(s *site.Site, f *file) *site.Route {
	route := s.Route(f.URL)
	if route == nil || route.Images {
		return nil
	}
	return route
}

// routeFor returns the route that a file has, or else one for it and its like, with the headers that it needs.
func (v *Visit) routeFor(s *site.Site, f *file) sitefile.Route {
	route := sitefile.Route{Match: v.patternFor(f), Headers: v.keyHeaders(f)}
	if present := presentRoute(s, f); present != nil {
		route.Match = present.Match
	}
	return route
}

// patternFor returns a route's pattern for a file and its like: those in its top folder at a third party,
// and those with its extension, or else in its folder, at the site.
func (v *Visit) patternFor(f *file) string {
	u := canonical(f.URL)
	folder, name := path.Split(u.EscapedPath())
	top, _, _ := strings.Cut(folder[1:], "/")
	isNumber := strings.Trim(top, "0123456789") == "" // as is a tile's zoom
	switch extension := path.Ext(name); {
	case !v.isOwn(f.URL) && isNumber:
		return originOf(u) + "/*"
	case !v.isOwn(f.URL):
		return originOf(u) + "/" + top + "/*"
	case extension != "" && !slices.Contains([]string{".php", ".aspx", ".jsp", ".cgi"}, extension):
		return originOf(u) + "/*" + extension
	case folder != "/" && extension == "":
		return originOf(u) + folder + "*"
	}
	return originOf(u) + u.EscapedPath()
}

// keyHeaders returns the request headers that a route must list for a file, of those that many visitors have alike.
func (v *Visit) keyHeaders(f *file) (names []string) {
	_, request := v.request(f)
	varies := variesOn(f)
	for _, name := range []string{"accept", "origin"} {
		if request.Header.Has(name) && slices.Contains(varies, name) || name == "origin" && f.needsOrigin {
			names = append(names, name)
		}
	}
	if slices.Contains(varies, "accept-language") {
		names = append(names, "accept-language")
	}
	return names
}
