package check

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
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

	// route, if there is one, would have it shared.
	route *sitefile.Route
}

func (v *Visit) judge(s *site.Site, f *file) Verdict {
	reason := v.obstacle(s, f)
	verdict := Verdict{URL: f.URL, Size: f.size, Shared: reason == "", Reason: reason}
	if verdict.Shared {
		return verdict
	}
	if reason != policy.NoRoute && reason != policy.Vary && reason != policy.CrossOrigin {
		verdict.Advice = advice(reason, f)
		return verdict
	}

	route := sitefile.Route{Match: v.patternFor(f), Headers: v.keyHeaders(f)}
	present := s.Route(f.URL)
	if present != nil && present.Images { // A new route comes before that one.
		present = nil
	}
	if present != nil {
		route.Match = present.Match
	}
	remaining := v.obstacle(siteWith(s.Name, route), f)
	switch {
	case remaining != "" && present == nil:
		verdict.Reason, verdict.Advice = remaining, advice(remaining, f)+"; then add a route"
	case remaining != "":
		verdict.Advice = advice(remaining, f)
	case present != nil:
		verdict.Advice = fmt.Sprintf(`add %s to the "headers" of the route %s`, strings.Join(route.Headers, " and "), route.Match)
		verdict.route = &route
	case v.isOwn(f.URL) && (f.is("html") || f.is("json")):
		verdict.Advice = "add a route, but only if it is the same for a visitor who is logged in"
	default:
		verdict.Advice, verdict.route = "add the route "+route.Match, &route
	}
	return verdict
}

// siteWith returns a site that has one route, or none if that is not valid.
func siteWith(name string, route sitefile.Route) *site.Site {
	text, _ := json.Marshal(map[string]any{"site": name, "routes": []sitefile.Route{route}}) // These are all strings.
	s, err := site.Parse("", text, nil)
	if err != nil {
		return &site.Site{Name: name}
	}
	return s
}

// obstacle takes a file through the rules of the shim and of a witness, and returns the first that keeps it from being shared.
func (v *Visit) obstacle(s *site.Site, f *file) policy.Reason {
	if f.err != nil {
		return failed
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
	switch { // For other files it is */*, which counts as none.
	case f.is("image/"):
		header.Set("accept", policy.ImageAccept)
	case f.is("text/css"), f.is("text/html"):
		header.Set("accept", f.header.Get("content-type"))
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

// patternFor returns a route's pattern for a file and its like: those in its top folder at a third party,
// and those with its extension, or else in its folder, at the site.
func (v *Visit) patternFor(f *file) string {
	u := canonical(f.URL)
	folder, name := path.Split(u.EscapedPath())
	top, _, _ := strings.Cut(folder[1:], "/")
	isNumber := strings.Trim(top, "0123456789") == "" // as is a tile's zoom
	switch extension := path.Ext(name); {
	case !v.isOwn(f.URL) && isNumber:
		return originOf(u) + "/*"
	case !v.isOwn(f.URL):
		return originOf(u) + "/" + top + "/*"
	case extension != "" && !slices.Contains([]string{".php", ".aspx", ".jsp", ".cgi"}, extension):
		return originOf(u) + "/*" + extension
	case folder != "/" && extension == "":
		return originOf(u) + folder + "*"
	}
	return originOf(u) + u.EscapedPath()
}

// keyHeaders returns the request headers that a route must list for a file, of those that many visitors have alike.
func (v *Visit) keyHeaders(f *file) (names []string) {
	_, request := v.request(f)
	varies := variesOn(f)
	for _, name := range []string{"accept", "origin"} {
		if request.Header.Has(name) && slices.Contains(varies, name) || name == "origin" && f.needsOrigin {
			names = append(names, name)
		}
	}
	if slices.Contains(varies, "accept-language") {
		names = append(names, "accept-language")
	}
	return names
}

func variesOn(f *file) []string {
	return strings.FieldsFunc(strings.ToLower(strings.Join(f.header["vary"], ",")), func(r rune) bool { return r == ',' || r == ' ' })
}
