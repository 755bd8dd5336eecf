package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
)

// A field that a response varies on is of one of three kinds. If it is in the key, the
// response is shared. If the route forwards it, the peer keeps a variant for each value,
// and shares none, as other peers would not know under which key to look. Otherwise
// the fetch lacked it, and the response suits the callers who lack it too.

// Varies returns the forwarded fields on which a response varies.
func (q *Query) Varies(response Header) []string {
	names := slices.DeleteFunc(response.names("vary"), func(name string) bool {
		return q.keyCovers(name) || !forwards(q.Route, name)
	})
	slices.SortStableFunc(names, strings.Compare)
	return slices.Compact(names)
}

// Variant returns the key of this caller's variant, among those that differ in the
// named fields (RFC 9111, section 4.1).
func (q *Query) Variant(names []string) digest.Key {
	selecting := Header{}
	for _, name := range names {
		selecting[name] = nil // An absent field is in the key too.
		if q.Fetch.Header.Has(name) {
			selecting.Set(name, normalized(q.Fetch.Header, name))
		}
	}
	return digest.Query{Method: "VARIANT", Header: selecting, Body: q.Key[:]}.Key("")
}

// normalized returns a field as one line, spelled alike where its meaning is the same.
func normalized(h Header, name string) string {
	switch name {
	case "accept":
		return strings.Join(h.list(name), ",")
	case "accept-language", "accept-charset":
		return strings.ReplaceAll(strings.Join(h.names(name), ","), " ", "")
	}
	var lines []string
	for _, line := range h[name] {
		lines = append(lines, trim(line))
	}
	return strings.Join(lines, ", ")
}

// Selects reports whether a response to q.Fetch suits this caller.
func (q *Query) Selects(response Header) bool {
	// An app that states no lifetime has had no reason to say that it varies.
	if q.Route.PageMaxAge > 0 && wantsJSON(q.Header["accept"]) && strings.HasPrefix(response.Get("content-type"), "text/html") {
		return false
	}
	for _, name := range response.names("vary") {
		if q.Header.Has(name) && !q.fetchCovers(name) || name == "accept" && q.refusesFormat() {
			return false
		}
	}
	return true
}

// fetchCovers reports whether the response to q.Fetch takes account of a request field.
func (q *Query) fetchCovers(name string) bool { return q.keyCovers(name) || q.Fetch.Header.Has(name) }

func (q *Query) keyCovers(name string) bool {
	switch {
	case name == "accept-encoding": // Shared bodies are decoded.
		return true
	case name == "cookie": // The site has said which ones matter.
		return len(q.Route.Cookies) > 0 || len(q.Route.BypassCookies) > 0
	case name == "content-type" && q.Method == "POST":
		return true
	}
	return slices.Contains(q.Route.Headers, name)
}
