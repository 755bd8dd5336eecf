package policy

import (
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Browser holds what sets a page's request apart. A page can neither choose all
// that is sent nor see all that comes back, Set-Cookie included. So nothing that a
// browser fetches is kept or shared until somebody else has vouched for its bytes.
//
// The methods of a nil Browser answer for a request from Go.
type Browser struct {
	// PageOrigin is set if the request goes to another origin than the page's.
	PageOrigin string
	// Opaque is set if it does so without CORS: the page may use the response,
	// but not read it.
	Opaque bool
	// Navigation is set for a page load. It may be a link that works only once, so
	// on a miss nothing but the browser's own request is sent.
	Navigation bool
	// Credentials is set if the browser adds its cookies, and CookiesKnown if the
	// request's header has those that a script can see.
	Credentials, CookiesKnown bool
}

// adds reports whether the browser sends a field of its own accord.
func (b *Browser) adds(name string) bool {
	if b == nil {
		return false
	}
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

// sends reports whether a field goes with the browser's fetch, in the key or not.
func (b *Browser) sends(name string) bool { return b.adds(name) || b != nil && name == "accept" }

func (b *Browser) navigates() bool { return b != nil && b.Navigation }

func (b *Browser) hidesCookies(route *site.Route) bool {
	return b != nil && b.Credentials && !b.CookiesKnown && len(route.Cookies) > 0
}

// Objects returns the reason why a browser must not be given a shared response.
// Such a response skips the browser's own checks, so where one would apply, the
// browser is left to ask the origin and apply it.
func (b *Browser) Objects(status int, h Header) Reason {
	switch {
	case b == nil:
		return ""
	case status/100 == 3:
		return Redirect
	case b.PageOrigin == "":
		return ""
	case b.Opaque:
		if policy := h.Get("cross-origin-resource-policy"); policy == "" || policy == "cross-origin" {
			return ""
		}
	case b.Credentials:
		if h.Get("access-control-allow-origin") == b.PageOrigin && h.Get("access-control-allow-credentials") == "true" {
			return ""
		}
	default:
		if allowed := h.Get("access-control-allow-origin"); allowed == "*" || allowed == b.PageOrigin {
			return ""
		}
	}
	return CrossOrigin
}

// Fetchable reports whether this peer can fetch the shared response for itself.
func (q *Query) Fetchable() bool { return q.Whole() && (q.Browser == nil || !q.Browser.Opaque) }

// Commissions reports whether a witness is to fetch it where this peer cannot.
func (q *Query) Commissions() bool {
	return q.Method != "HEAD" && !q.Browser.navigates() && !q.OnlyIfCached()
}
