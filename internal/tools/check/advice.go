package check

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// judge returns a file's verdict under a site, and the proposal with any route that would have the file shared.
func (v *Visit) judge(s *site.Site, p proposal, f *file) (Verdict, proposal) {
	reason := v.obstacle(s, f)
	verdict := Verdict{URL: f.URL, Size: f.size, Shared: reason == "", Reason: reason}
	if verdict.Shared {
		return verdict, p
	}
	present := presentRoute(s, f)
	routeMayHelp := reason == policy.NoRoute || reason == policy.Vary || reason == policy.CrossOrigin
	if !routeMayHelp || isBypassed(s, f) {
		verdict.Advice = v.advice(s, reason, f)
		return verdict, p
	}

	routed := proposal{site: s}.with(v.routeFor(s, f)).site
	remaining := v.obstacle(routed, f)
	switch {
	case remaining != "" && reason == policy.NoRoute:
		verdict.Reason = remaining
		verdict.Advice = v.advice(routed, remaining, f) + "; then add a route"
	case remaining != "" && present == nil:
		verdict.Advice = v.advice(s, reason, f)
	case remaining != "":
		verdict.Advice = v.advice(routed, remaining, f) + routeAdvice(remaining, present, f)
	case present == nil && v.isOwn(f.URL) && (f.is("html") || f.is("json")):
		verdict.Advice = "add a route, but only if it is the same for a visitor who is logged in"
	default:
		verdict.Advice, p = v.propose(s, p, f)
	}
	return verdict, p
}

// propose covers a file that lacks only a route, or some headers in its present one, and says how.
func (v *Visit) propose(s *site.Site, p proposal, f *file) (string, proposal) {
	p, ok := v.cover(s, p, f)
	if !ok {
		return "give it a URL of its own, as a route for this one would stop another file being shared", p
	}
	match, present := p.site.Route(f.URL).Match, presentRoute(s, f)
	if present == nil || present.Match != match {
		return "add the route " + match, p
	}
	return fmt.Sprintf(`add %s to the "headers" of the route %s`, strings.Join(v.keyHeaders(f), " and "), match), p
}

// routeAdvice returns the other way to mend a Vary, for a file that has a route of its own.
func routeAdvice(reason policy.Reason, present *site.Route, f *file) string {
	if reason != policy.Vary || slices.Contains(variesOn(f), "*") {
		return ""
	}
	return `, or list it in the "headers" or "cookies" of the route ` + present.Match
}

// harmfulVary returns the fields in a file's Vary that keep it from being shared.
func (v *Visit) harmfulVary(s *site.Site, f *file) []string {
	return slices.DeleteFunc(variesOn(f), func(name string) bool {
		alone := *f
		alone.header = maps.Clone(f.header)
		alone.header.Set("vary", name)
		return v.obstacle(s, &alone) != policy.Vary
	})
}

// advice says what to change, for a file that a site does not share for some reason.
func (v *Visit) advice(s *site.Site, reason policy.Reason, f *file) string {
	switch reason {
	case failed:
		return f.err.Error()
	case opaqueMedia:
		return "give its video or audio element a crossorigin attribute"
	case policy.NoRoute:
		return `see that no route with "bypass" matches it`
	case policy.Method:
		return fmt.Sprintf(`if this %s changes nothing, list that in the route's "methods"`, f.method)
	case policy.Authorization:
		return "send no Authorization for it, unless it is personal"
	case policy.Private, policy.NoStore:
		return fmt.Sprintf("take %s out of its Cache-Control, unless it is personal", reason)
	case policy.SetCookie:
		return "have its origin set no cookie with it"
	case policy.NoLifetime:
		if f.header.Has("cache-control") || f.header.Has("expires") {
			return "have its origin send Cache-Control with a max-age above 0, and without no-cache"
		}
		return `have its origin send Cache-Control: max-age, or give the route a "maxAge"`
	case policy.Status, policy.OriginError:
		if f.status == 404 || f.status == 410 {
			return fmt.Sprintf("mend the link, which gets the status %d", f.status)
		}
		return fmt.Sprintf("find out why a request with no cookies, from the user agent \"crowdcache\", gets the status %d", f.status)
	case policy.Redirect:
		if f.location() == "" {
			return fmt.Sprintf("mend the link, which gets the status %d and no Location", f.status)
		}
		return "link to " + v.destination(f) + " itself, as a redirect is left to the browser"
	case policy.WrongType:
		return "mend the link, as the origin answers it with a page"
	case policy.Vary:
		return fmt.Sprintf("it varies on %s; have its origin drop that from Vary", strings.Join(v.harmfulVary(s, f), ", "))
	case policy.CrossOrigin:
		return "have its origin admit this site, with Access-Control-Allow-Origin or Cross-Origin-Resource-Policy"
	case policy.TooLarge:
		return "have its origin answer ranges and send an ETag, so that it is shared in slices"
	case policy.Encoded:
		return "have its origin send a content coding only when that is asked for"
	case policy.Stream, policy.Strong:
		return "leave it, as browsers never share this kind"
	}
	return "see the table of reasons in docs/configuration.md"
}
