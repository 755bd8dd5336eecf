package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Only some of a response's fields go to other peers. The others may be about the visitor who
// fetched it, as a request ID or a rate limit is.

// travelling returns the fields that go into an FMD: the basic ones, those that describe the
// content, those that the origin exposes to scripts, and those that the route names.
func (q *Query) travelling(h Header) Header {
	exposed := h.names("access-control-expose-headers")
	stored := Stored(h)
	return h.Filter(func(name string) bool {
		switch {
		case isBasic(name):
			return true
		case site.Untravelling(name) || !stored.Has(name):
			return false
		case describesContent(name) || slices.Contains(q.Route.ResponseHeaders, name):
			return true
		}
		isExposed := slices.Contains(exposed, name) || slices.Contains(exposed, "*")
		return isExposed && !mayDescribeVisit(name)
	})
}

// isBasic reports whether a field is one that every FMD has if its response did: those that
// HTTP needs, and those that a page's safety rests on. [SignatureHeader] covers just these, so
// the list can never change for a plain response.
func isBasic(name string) bool {
	switch name {
	case "accept-ranges", "allow", "cache-control", "cdn-cache-control", "content-disposition", "content-language",
		"content-location", "content-type", "etag", "expires", "last-modified", "link", "location",
		"retry-after", "surrogate-key", "vary", "x-robots-tag",

		"access-control-allow-credentials", "access-control-allow-headers", "access-control-allow-methods",
		"access-control-allow-origin", "access-control-expose-headers", "access-control-max-age",
		"content-security-policy", "content-security-policy-report-only",
		"cross-origin-embedder-policy", "cross-origin-opener-policy", "cross-origin-resource-policy",
		"origin-agent-cluster", "permissions-policy", "referrer-policy", "strict-transport-security",
		"timing-allow-origin", "x-content-type-options", "x-frame-options":
		return true
	}
	return isMark(name)
}

// isMark reports whether a field is one that peers put on a copy. No origin may send it, and no caller gets it.
func isMark(name string) bool {
	return name == headField || name == sliceField || name == guessedField || name == urlField
}

// Unmarked returns a header without the fields that peers put on a copy.
func Unmarked(h Header) Header { return h.Filter(func(name string) bool { return !isMark(name) }) }

// describesContent reports whether a field is a digest or a count, or another that is known to be the same for every visitor.
func describesContent(name string) bool {
	switch name {
	case "x-total", "x-total-count", "x-total-pages", "total-count", "total", "x-wp-total", "x-wp-totalpages",
		"x-count", "x-page", "x-per-page", "per-page", "x-next-page", "x-prev-page",
		"deprecation", "sunset", "sourcemap", "service-worker-allowed", "x-typescript-types", "docker-distribution-api-version":
		return true
	}
	return isDigest(name) || strings.HasPrefix(name, "x-pagination-")
}

func isDigest(name string) bool {
	switch name {
	case "content-digest", "repr-digest", "digest", "content-md5", "docker-content-digest", "x-goog-hash":
		return true
	}
	return strings.HasPrefix(name, "x-checksum") || strings.HasPrefix(name, "x-amz-checksum-")
}

// mayDescribeVisit reports whether a field, by its name, may be about one request or whoever sent it.
func mayDescribeVisit(name string) bool {
	// These are often run together with another word.
	for _, part := range []string{"apikey", "cookie", "csrf", "password", "secret", "session", "token", "xsrf"} {
		if strings.Contains(name, part) {
			return true
		}
	}
	for word := range strings.SplitSeq(strings.ReplaceAll(name, "_", "-"), "-") {
		switch strings.TrimSuffix(word, "id") {
		// Secrets, and who or where the client is.
		case "auth", "authenticate", "authentication", "authorization", "jwt", "key", "accesskey", "authkey", "nonce",
			"oauth", "signature", "account", "client", "clientip", "user", "username", "visitor", "email",
			"addr", "address", "city", "country", "forwarded", "geo", "geoip", "ip", "ipcountry",
			// Its quota.
			"quota", "rate", "ratelimit", "remaining", "usage",
			// One request's way to the origin.
			"cache", "cf", "correlation", "ray", "request", "runtime", "served", "server", "span", "timer", "timing",
			"trace", "traceparent", "tracestate", "transaction", "via":
			return true
		}
	}
	return false
}

// Vouched returns the fields that a reader takes from an FMD which somebody whom it trusts has vouched for.
func Vouched(h Header) Header {
	return h.Filter(func(name string) bool { return isBasic(name) || name == "content-encoding" || !site.Untravelling(name) })
}

// Unvouched returns the fields that a reader takes from an FMD which nobody it
// trusts has vouched for. A pin proves the body alone, so that is only its type.
func Unvouched(h Header) Header {
	h = h.Filter(func(name string) bool { return name == "content-type" })
	h.Set("x-content-type-options", "nosniff")
	h.Set("content-security-policy", "sandbox")
	return h
}
