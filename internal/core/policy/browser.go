package policy

import (
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A Browser holds what sets a page's request apart: a page cannot choose all that is sent.
// Its methods are the browser's versions of the rules with the same names, and the reader in
// web/src is tested against them. No Go peer uses them.
type Browser struct {
	// PageOrigin is set if the request goes to another origin than the page's.
	PageOrigin string
	// Opaque is set if it does so without CORS: the page may use the response,
	// but not read it.
	Opaque bool
	// Credentials is set if the browser adds its cookies, and CookiesKnown if the
	// request's header has those that a script can see.
	Credentials, CookiesKnown bool
}

// Match is [Match] for a page's request.
func (b Browser) Match(s *site.Site, r *Request) (*Query, Reason) {
	route, url, reason := swarmRoute(s, r.URL)
	if reason != "" {
		return nil, reason
	}
	control := r.Header.directives("cache-control")
	if reason := b.objection(route, r, control); reason != "" {
		return nil, reason
	}
	q, reason := newQuery(s, route, url, r, control)
	if reason != "" {
		return nil, reason
	}
	// Nothing is left out that the browser sends anyway, as it does all the cookies.
	q.Reduced = q.Fetch.URL != url || q.refusesFormat() || r.leavesOut(func(name string) bool {
		return q.Fetch.Header.Has(name) || b.adds(name) || name == "accept"
	})
	return q, ""
}

func (b Browser) objection(route *site.Route, r *Request, control directives) Reason {
	reason := objection(route, r, control)
	hidesCookies := b.Credentials && !b.CookiesKnown && len(route.Cookies) > 0
	switch {
	case hidesCookies && (reason == "" || reason == NoStore):
		return RequestHeader
	case reason == "" && reloads(control): // The browser's own cache must hear of that too.
		return Reload
	}
	return reason
}

// Selects is [Query.Selects] for a page's request.
func (b Browser) Selects(q *Query, response Header) bool {
	for _, name := range response.names("vary") {
		if b.adds(name) && !q.fetchCovers(name) {
			return false
		}
	}
	return q.Selects(response)
}

// adds reports whether the browser sends a field of its own accord.
func (b Browser) adds(name string) bool {
	switch name {
	case "cookie":
		return b.Credentials
	case "origin":
		return b.PageOrigin != "" && !b.Opaque
	case "user-agent", "accept-language", "referer":
		return true
	}
	return strings.HasPrefix(name, "sec-")
}

// Refusal returns the reason why a browser must not be given a shared response, if there is
// one. Such a response skips the browser's own checks, so where one would apply, the
// browser is left to ask the origin and apply it.
func (b Browser) Refusal(status int, h Header) Reason {
	switch {
	case status/100 == 3:
		return Redirect
	case h.Has("content-encoding"): // A browser decodes only what comes from the network.
		return Encoded
	case b.PageOrigin != "" && !b.allowedAcrossOrigins(h):
		return CrossOrigin
	}
	return ""
}

func (b Browser) allowedAcrossOrigins(h Header) bool {
	allowed := h.Get("access-control-allow-origin")
	switch {
	case b.Opaque:
		policy := h.Get("cross-origin-resource-policy")
		return policy == "" || policy == "cross-origin"
	case b.Credentials:
		return allowed == b.PageOrigin && h.Get("access-control-allow-credentials") == "true"
	}
	return allowed == "*" || allowed == b.PageOrigin
}
