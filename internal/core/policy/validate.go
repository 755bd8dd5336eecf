package policy

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Conditions returns the fields that ask the origin whether a copy is still good
// (RFC 9111, section 4.3.1), or none if it cannot be asked.
func (q *Query) Conditions(status int, stored Header) Header {
	h := Header{}
	// A head costs one byte, and a slice has a condition already.
	if status != 200 || q.Fetch.Method != "GET" || q.part.field != "" || stored.Has(headField) {
		return h
	}
	for validator, condition := range map[string]string{"etag": "if-none-match", "last-modified": "if-modified-since"} {
		if value := stored.Get(validator); value != "" {
			h.Set(condition, value)
		}
	}
	return h
}

// Freshen returns a copy's header as a 304 updates it (RFC 9111, sections 3.2 and
// 4.3.4). It reports false if the 304 is about some other body.
func Freshen(stored, notModified Header) (Header, bool) {
	if ofAnother(stored, notModified) {
		return nil, false
	}
	h := stored.Filter(func(name string) bool { return name != "age" && name != "date" })
	// These describe the stored bytes, which the 304 has not seen.
	fixed := []string{"content-length", "content-encoding", "content-range", "content-md5", "content-digest"}
	maps.Copy(h, EndToEnd(notModified).Filter(func(name string) bool { return !slices.Contains(fixed, name) }))
	if old := stored.Get("etag"); old != "" { // It may have been weakened.
		h.Set("etag", old)
	}
	return h, true
}

// ofAnother reports whether a response's best validator is not a copy's.
func ofAnother(stored, response Header) bool {
	if response.Has("etag") {
		return strings.TrimPrefix(response.Get("etag"), "W/") != strings.TrimPrefix(stored.Get("etag"), "W/")
	}
	return response.Has("last-modified") && response.Get("last-modified") != stored.Get("last-modified")
}

// Outdates reports whether the origin's answer to a HEAD or a range shows that a copy
// is no longer what the origin has (RFC 9111, section 4.3.5).
func Outdates(status int, response Header, stored *fmd.FMD) bool {
	switch status {
	case 404, 410:
		return stored.Status != status
	case 200, 206:
		statesLength := status == 200 && !encoded(response) && response.Length() >= 0
		resized := statesLength && response.Length() != Length(stored)
		return resized || stored.Status != 200 || ofAnother(stored.Header, response) || !Alike(stored.Header, response)
	}
	return false
}

// Alike reports whether two responses agree in how they may be used, and in the other
// named fields.
func Alike(a, b Header, others ...string) bool {
	differs := func(name string) bool { return !slices.Equal(a[name], b[name]) }
	use := []string{"cache-control", "cdn-cache-control", "vary", "location", "set-cookie"}
	return !slices.ContainsFunc(use, differs) && !slices.ContainsFunc(others, differs)
}

// Decoded corrects the header of a response whose content coding has been removed. A
// strong validator or a digest was of other bytes, unless Sign has seen these.
func Decoded(h Header) {
	for _, name := range []string{"content-digest", "repr-digest", "digest", "content-md5", "x-goog-hash"} {
		delete(h, name)
	}
	if etag := h.Get("etag"); strings.HasPrefix(etag, `"`) && !h.Has(SignatureHeader) {
		h.Set("etag", "W/"+etag)
	}
}

// LooksPersonal reports whether a response is one that no cache may keep, whatever its lifetime.
func LooksPersonal(status int, h Header) bool {
	reason := unstorable(status, h)
	return reason == Private || reason == NoStore || reason == SetCookie || reason == Stream
}

// Unsafe reports whether a method is not known to be safe (RFC 9110, section 9.2.1).
func Unsafe(method string) bool {
	return !slices.Contains([]string{"GET", "HEAD", "OPTIONS", "TRACE"}, method)
}

// Changes reports whether a request may change what its URL gives (RFC 9111, section
// 4.4). A route that lists POST has said that its POSTs do not.
func Changes(s *site.Site, r *Request) bool {
	if !Unsafe(r.Method) {
		return false
	}
	route, _, ok := routeOf(s, r.URL)
	return !ok || !slices.Contains(route.Methods, r.Method)
}

// Resource returns a key that is the same for all the queries with this one's URL.
func (q *Query) Resource() digest.Key {
	return digest.Query{Method: "RESOURCE", URL: equivalent(q.Fetch.URL)}.Key("")
}

// equivalent spells alike the URLs that differ only in their percent-encoding (RFC 9110,
// section 4.2.3). Keys keep them apart, as an origin can.
func equivalent(url string) string {
	if !strings.Contains(url, "%") {
		return url
	}
	parts := strings.Split(url, "%")
	for i, part := range parts[1:] {
		code := part[:min(len(part), 2)]
		c, err := strconv.ParseUint(code, 16, 7)
		if err == nil && strings.IndexByte(lower+upper+digits+"-._~", byte(c)) >= 0 {
			parts[i+1] = string(rune(c)) + part[len(code):]
		} else {
			parts[i+1] = "%" + strings.ToUpper(code) + part[len(code):]
		}
	}
	return strings.Join(parts, "")
}
