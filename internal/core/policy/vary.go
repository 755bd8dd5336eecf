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
	names := slices.DeleteFunc(response.names("vary"), func(name string) bool { return q.keyCovers(name) || !forwards(q.Route, name) })
	slices.SortStableFunc(names, strings.Compare)
	return slices.Compact(names)
}

// Variant returns the key of this caller's variant, among those that differ in the
// named fields (RFC 9111, section 4.1).
func (q *Query) Variant(names []string) digest.Key {
	selecting := Header{}
	for _, name := range names {
		var lines []string
		for _, line := range q.Fetch.Header[name] {
			lines = append(lines, trim(line))
		}
		if selecting[name] = nil; lines != nil {
			selecting.Set(name, strings.Join(lines, ", "))
		}
		switch {
		case lines == nil:
		case name == "accept":
			selecting.Set(name, strings.Join(q.Fetch.Header.list(name), ","))
		case name == "accept-language", name == "accept-charset":
			selecting.Set(name, strings.ReplaceAll(strings.Join(q.Fetch.Header.names(name), ","), " ", ""))
		}
	}
	return digest.Query{Method: "VARIANT", Header: selecting, Body: q.Key[:]}.Key("")
}

// Selects reports whether a response to q.Fetch suits this caller.
func (q *Query) Selects(response Header) bool {
	for _, name := range response.names("vary") {
		if (q.Header.Has(name) || q.Browser.adds(name)) && !q.keyCovers(name) && !q.Fetch.Header.Has(name) {
			return false
		}
	}
	return true
}

func (q *Query) keyCovers(name string) bool {
	switch {
	case name == "accept-encoding": // Shared bodies are decoded.
		return true
	case name == "cookie": // The site has said which ones matter.
		return len(q.Route.Cookies) > 0
	case name == "content-type" && q.Method == "POST":
		return true
	}
	return slices.Contains(q.Route.Headers, name)
}
