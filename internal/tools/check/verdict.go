package check

import (
	"maps"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// These reasons are a file's, but never a response's.
const (
	failed      policy.Reason = "failed"
	opaqueMedia policy.Reason = "opaque-media"
)

// A Verdict says whether browsers would share a file.
type Verdict struct {
	URL    string `json:"url"`
	Size   int64  `json:"size"`
	Shared bool   `json:"shared"`
	// Reason is as in Cache-Status, and Advice says what to change. Both are empty for a file that is shared.
	Reason policy.Reason `json:"reason,omitempty"`
	Advice string        `json:"advice,omitempty"`
}

// obstacle takes a file through the rules of the shim and of a witness, and returns the first that keeps it from being shared.
func (v *Visit) obstacle(s *site.Site, f *file) policy.Reason {
	if f.err != nil {
		return failed
	}
	if f.location() != "" {
		return policy.Redirect
	}
	browser, request := v.request(f)
	q, reason := browser.Match(s, request)
	switch {
	case reason != "":
		return reason
	case f.status >= 400:
		return policy.Status
	case browser.Opaque && f.Media:
		return opaqueMedia
	case f.needsOrigin && !q.Fetch.Header.Has("origin"):
		return policy.CrossOrigin
	}

	if q.Route.Referer {
		q.Fetch.Referer = s.Referer(f.URL)
	}
	q.Take(policy.Sliced)
	header := maps.Clone(f.header)
	policy.Dated(header, f.received)
	if _, sliced := q.Sliceable(f.status, header, f.received, f.received); !sliced {
		_, reason = q.Describe(f.status, header, f.received, f.received)
	}
	switch {
	case reason != "":
		return reason
	case !browser.Selects(q, header):
		return policy.Vary
	}
	return browser.Refusal(f.status, header)
}

// request returns a file's request as the shim would see it.
func (v *Visit) request(f *file) (policy.Browser, *policy.Request) {
	browser := policy.Browser{Credentials: v.isOwn(f.URL) || !f.CORS, CookiesKnown: v.isOwn(f.URL)}
	header := policy.Header{}
	if f.accept != "" {
		header.Set("accept", f.accept)
	}
	if f.authorized {
		header.Set("authorization", "recorded")
	}
	if !v.isOwn(f.URL) {
		browser.PageOrigin, browser.Opaque = originOf(v.url), !f.CORS
	}
	if !v.isOwn(f.URL) && f.CORS {
		header.Set("origin", browser.PageOrigin)
	}
	return browser, &policy.Request{Method: f.method, URL: f.URL, Header: header}
}

func variesOn(f *file) []string {
	return strings.FieldsFunc(strings.ToLower(strings.Join(f.header["vary"], ",")), func(r rune) bool { return r == ',' || r == ' ' })
}
