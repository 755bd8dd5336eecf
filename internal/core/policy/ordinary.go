package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Most requests for a URL differ only in fields that cannot change what a fresh copy answers.
// Such a request is called ordinary here.

// IsOrdinary reports whether a GET with no body is ordinary on a route. The header's names may be in any case.
func IsOrdinary(route *site.Route, header map[string][]string) bool {
	for name, values := range header {
		is := func(other string) bool { return len(name) == len(other) && strings.EqualFold(name, other) }
		switch {
		case is("cookie") && hasBypassCookie(route, values),
			is("accept") && route.PageMaxAge > 0 && wantsJSON(values),
			isPersonalField(route, name, values),
			is("authorization"), is("cache-control"), is("host"), is("range"), is("upgrade"),
			len(name) > 3 && strings.EqualFold(name[:3], "if-"):
			return false
		}
	}
	return true
}

// AnswersAll reports whether what a fresh copy answers to this query, it answers to every ordinary request for the URL.
func (q *Query) AnswersAll(response Header) bool {
	isKeyed := len(q.Route.Cookies)+len(q.Route.Headers) > 0
	varies := slices.ContainsFunc(response.names("vary"), func(name string) bool { return !q.keyCovers(name) })
	return q.Method == "GET" && q.Pin == nil && IsOrdinary(q.Route, q.Header) && !isKeyed && !varies
}
