package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A route with bypassCookies has members, whose requests pass untouched, and strangers, who get shared copies.

// IsStranger reports whether a request has a route, and nothing by which the site knows a member.
func IsStranger(s *site.Site, r *Request) bool {
	route, _, ok := routeOf(s, r.URL)
	return ok && !r.Header.Has("authorization") && !hasBypassCookie(route, r.Header["cookie"]) &&
		!hasPersonalField(route, r.Header)
}

func hasBypassCookie(route *site.Route, fields []string) bool {
	if len(route.BypassCookies) == 0 {
		return false
	}
	for _, field := range fields {
		for pair := range strings.SplitSeq(field, ";") {
			name, _, _ := strings.Cut(pair, "=")
			if trim(pair) != "" && route.BypassedBy(trim(name)) {
				return true
			}
		}
	}
	return false
}

func hasPersonalField(route *site.Route, h Header) bool {
	for name := range h {
		if isPersonalField(route, name, h[name]) {
			return true
		}
	}
	return false
}

// isPersonalField reports whether a request field, by its name, may log a member in or ask for a part of a page. Apps
// seldom name such fields in Vary. The name may be in any case. web/src/http/query.ts has the same words.
func isPersonalField(route *site.Route, name string, values []string) bool {
	if len(route.BypassCookies) == 0 {
		return false
	}
	name = strings.ToLower(name)
	switch {
	case name == "x-requested-with": // Android's web views send their app's name in it.
		return slices.Contains(values, "XMLHttpRequest")
	case name == "user-agent", strings.HasPrefix(name, "sec-"), strings.HasPrefix(name, "crowdcache-"),
		slices.Contains(route.Headers, name), slices.Contains(route.Forward, name):
		return false
	}
	for word := range strings.SplitSeq(name, "-") {
		switch word {
		case "apikey", "auth", "authenticated", "authorization", "cert", "email", "jwt", "key", "secret", "session", "token", "user",
			"hx", "inertia", "pjax", "rsc", "turbo":
			return true
		}
	}
	return false
}

// wantsJSON reports whether an Accept field asks for JSON, and not for a page.
func wantsJSON(accept []string) bool {
	return len(accept) > 0 && strings.Contains(accept[0], "json") && !strings.Contains(accept[0], "html")
}
