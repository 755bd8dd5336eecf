package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/site"
)

// Describe returns the FMD of the response to q.Fetch, complete but for its
// body, or the reason why the response cannot be shared. The fetch was sent at
// asked, and its header arrived at now.
func (q *Query) Describe(status int, h Header, asked, now time.Time) (*fmd.FMD, Reason) {
	control := h.directives("cache-control")
	if reason := q.unshareable(status, h, control); reason != "" {
		return nil, reason
	}
	lifetime, stated := statedLifetime(h, control, now)
	if !stated {
		switch {
		case status >= 500 || status == 429:
			return nil, OriginError
		case !cacheableByDefault(status):
			return nil, Status
		}
		lifetime = q.Route.MaxAge
	}

	// A response that another cache has held is that much older, and may have
	// aged on its way here as well (RFC 9111, section 4.2.3).
	made := now
	if age := h.list("age"); len(age) > 0 {
		made = asked.Add(-seconds(age[0]))
	}
	made = time.UnixMilli(made.UnixMilli())
	f := &fmd.FMD{Key: q.Key, Status: status, Header: Travelling(h), Made: made, Expires: made.Add(lifetime)}
	if control.has("no-cache") || !f.Fresh(now) {
		return nil, NoLifetime
	}
	if _, err := f.MarshalBinary(); err != nil {
		return nil, BadHeader
	}
	return f, ""
}

func (q *Query) unshareable(status int, h Header, control directives) Reason {
	// What a CDN is told to keep to itself is not for strangers either.
	cdn := h.directives("cdn-cache-control")
	variesOutsideKey := func(name string) bool { return name == "*" || !q.keyCovers(name) && forwards(q.Route, name) }
	switch {
	case control.has("private"), cdn.has("private"):
		return Private
	case control.has("no-store"), cdn.has("no-store"):
		return NoStore
	case h.Has("set-cookie"):
		return SetCookie
	case status < 200 || status > 599 || status == 206 || status == 304 || status == 401 || status == 407:
		return Status
	case slices.ContainsFunc(h.names("content-encoding"), func(coding string) bool { return coding != "identity" }):
		return Encoded
	case slices.ContainsFunc(h.names("vary"), variesOutsideKey):
		return Vary
	case isStream(h.Get("content-type")):
		return Stream
	case h.Length() > fmd.MaxLength:
		return TooLarge
	}
	return ""
}

func isStream(contentType string) bool {
	contentType, _, _ = strings.Cut(strings.ToLower(contentType), ";")
	return trim(contentType) == "text/event-stream" || trim(contentType) == "multipart/x-mixed-replace"
}

// statedLifetime follows RFC 9111, section 4.2.1, for a shared cache.
func statedLifetime(h Header, control directives, now time.Time) (time.Duration, bool) {
	for _, name := range []string{"s-maxage", "max-age"} {
		if control.has(name) {
			return seconds(control[name]), true
		}
	}
	if !h.Has("expires") {
		return 0, false
	}
	expires, valid := h.date("expires")
	if !valid {
		return 0, true
	}
	if date, ok := h.date("date"); ok {
		now = date
	}
	return expires.Sub(now), true
}

// cacheableByDefault lists the statuses of RFC 9110, section 15.1, less 206 and
// 501. Only these take the route's maxAge.
func cacheableByDefault(status int) bool {
	return slices.Contains([]int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414}, status)
}

// EndToEnd returns the fields that a peer keeps with a copy it fetched itself.
func EndToEnd(h Header) Header {
	listed := h.names("connection")
	return h.Filter(func(name string) bool {
		return !site.HopByHop(name) && !slices.Contains(listed, name) && name != SignatureHeader
	})
}

// Travelling returns the fields that go to other peers: those that describe the
// body, and those that a page's safety rests on. The others may be about the
// visitor who fetched, as a request ID or a rate limit is.
//
// The Sign middleware and its clients must agree on this list.
func Travelling(h Header) Header {
	return h.Filter(func(name string) bool {
		switch name {
		case "accept-ranges", "cache-control", "cdn-cache-control", "content-disposition", "content-language",
			"content-location", "content-type", "etag", "expires", "last-modified", "link", "location",
			"surrogate-key", "vary", "x-robots-tag",

			"access-control-allow-credentials", "access-control-allow-headers", "access-control-allow-methods",
			"access-control-allow-origin", "access-control-expose-headers", "access-control-max-age",
			"content-security-policy", "content-security-policy-report-only",
			"cross-origin-embedder-policy", "cross-origin-opener-policy", "cross-origin-resource-policy",
			"origin-agent-cluster", "permissions-policy", "referrer-policy", "strict-transport-security",
			"timing-allow-origin", "x-content-type-options", "x-frame-options":
			return true
		}
		return false
	})
}

// Unvouched returns the fields that a reader takes from an FMD which nobody it
// trusts has vouched for. A pin proves the body alone, so that is only its type.
func Unvouched(h Header) Header {
	h = h.Filter(func(name string) bool { return name == "content-type" })
	h.Set("x-content-type-options", "nosniff")
	h.Set("content-security-policy", "sandbox")
	return h
}
