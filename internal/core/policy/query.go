package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// MaxRequestBody bounds a POST body that becomes part of a key.
const MaxRequestBody = 64 << 10

// A Request is what a caller asked for.
type Request struct {
	Method, URL string
	// Header has "host" only where that differs from the URL's.
	Header Header
	// Body is nil if the request has none. Otherwise it returns the body, if
	// that is at most limit bytes, and leaves the request fit to be sent.
	Body func(limit int) (body []byte, whole bool)
	// Pin is the digest that the response's body must have, if any.
	Pin *Pin
	// Browser is set if a browser will send whatever goes to the origin.
	Browser *Browser
	// Waited is how much of the site's wait has gone before the engine is asked.
	Waited time.Duration
}

// A Fetch is a request that may be sent to the origin on everybody's behalf.
type Fetch struct {
	Method, URL string
	Header      Header
	Body        []byte
	// PublicOnly keeps it from reaching a private address. It is never sent to a peer.
	PublicOnly bool
}

// Request returns the fetch as a request, for a witness to match against its
// own site file.
func (f Fetch) Request() *Request {
	r := &Request{Method: f.Method, URL: f.URL, Header: f.Header}
	if len(f.Body) > 0 {
		r.Body = func(limit int) ([]byte, bool) { return f.Body, len(f.Body) <= limit }
	}
	return r
}

// A Query is a request that can be shared.
type Query struct {
	*Request
	Route *site.Route
	Key   digest.Key
	// Fetch carries what is in the key and what the route forwards, and nothing
	// else: one visitor's cookie must not shape what everybody gets.
	Fetch Fetch
	// Reduced is set if Fetch leaves out something that the caller sent.
	Reduced bool

	site    string
	control directives // the caller's
}

// Match finds a request's route and key, or the reason why it cannot be shared.
// A HEAD request has the key of its GET.
func Match(s *site.Site, r *Request) (*Query, Reason) {
	switch route, whole := routeOf(s, r.URL); {
	case route == nil:
		return nil, NoRoute
	case route.Strong:
		return nil, Strong
	default:
		return match(s, route, whole, r)
	}
}

// routeOf returns a URL's route, or nil, and its canonical form.
func routeOf(s *site.Site, url string) (*site.Route, string) {
	whole, err := digest.CanonicalURL(url, nil)
	if err != nil {
		return nil, ""
	}
	return s.Route(whole), whole
}

func match(s *site.Site, route *site.Route, whole string, r *Request) (*Query, Reason) {
	control := r.Header.directives("cache-control")
	if reason := objection(route, r, control); reason != "" {
		return nil, reason
	}

	keyed := digest.Query{Method: "GET", URL: whole}
	if len(route.IgnoreParams) > 0 {
		keyed.URL, _ = digest.CanonicalURL(whole, route.Ignores) // whole is valid
	}
	post := r.Method == "POST"
	if post {
		keyed.Method = r.Method
	}
	if r.Body != nil {
		var ok bool
		if keyed.Body, ok = r.Body(MaxRequestBody); !ok {
			return nil, RequestBody
		}
	}
	// An origin reads the same bytes differently under another Content-Type.
	inKey := func(name string) bool { return slices.Contains(route.Headers, name) || post && name == "content-type" }
	keyed.Header = r.Header.Filter(inKey)
	hops := r.Header.names("connection")
	sent := r.Header.Filter(func(name string) bool { return inKey(name) || forwards(route, name) && !slices.Contains(hops, name) })
	cookies, allCookies := cookieSubset(r.Header["cookie"], route.Cookies)
	if cookies != "" {
		sent.Set("cookie", cookies)
		keyed.Header["cookie"] = sent["cookie"]
	}

	return &Query{
		Request: r,
		Route:   route,
		Key:     keyed.Key(s.Name),
		Fetch:   Fetch{Method: keyed.Method, URL: keyed.URL, Header: sent, Body: keyed.Body},
		Reduced: keyed.URL != whole || !allCookies && r.Browser == nil || r.leavesOut(sent),
		site:    s.Name,
		control: control,
	}, ""
}

func objection(route *site.Route, r *Request, control directives) Reason {
	switch h := r.Header; {
	case h.Has("authorization"):
		return Authorization
	case !slices.Contains(route.Methods, r.Method):
		return Method
	case r.Body != nil && (r.Method != "POST" || h.Has("content-encoding")):
		return RequestBody
	case h.Has("upgrade"), h.Has("host"), h.Has("if-match"), h.Has("if-unmodified-since"),
		r.Pin != nil && h.Has("range"), r.Browser.hidesCookies(route):
		return RequestHeader
	case control.has("no-store"):
		return NoStore
	case r.Browser != nil && reloads(control): // Its own cache must hear of that too.
		return Reload
	}
	return ""
}

func forwards(route *site.Route, name string) bool {
	return !site.Reserved(name) && (slices.Contains(route.Forward, name) || slices.Contains(route.Forward, "*"))
}

// cookieSubset returns the named cookies as one field, and whether there were no
// others. They are ordered by name; those of one name keep their order, which
// tells the origin whose path is the longer.
func cookieSubset(fields, names []string) (subset string, all bool) {
	name := func(pair string) string {
		name, _, _ := strings.Cut(pair, "=")
		return name
	}
	var pairs []string
	all = true
	for _, field := range fields {
		for pair := range strings.SplitSeq(field, ";") {
			switch pair = trim(pair); {
			case slices.Contains(names, name(pair)):
				pairs = append(pairs, pair)
			case pair != "":
				all = false
			}
		}
	}
	slices.SortStableFunc(pairs, func(a, b string) int { return strings.Compare(name(a), name(b)) })
	return strings.Join(pairs, "; "), all
}

// leavesOut reports whether r has a field, absent from sent, that could have
// changed the decoded response.
func (r *Request) leavesOut(sent Header) bool {
	for name := range r.Header {
		harmless := site.HopByHop(name) || slices.Contains([]string{
			"cookie", "accept-encoding", "content-length", "cache-control", "pragma", "if-none-match", "if-modified-since",
		}, name)
		if !harmless && r.Header.Has(name) && !sent.Has(name) && !r.Browser.sends(name) {
			return true
		}
	}
	return false
}

// Whole reports whether a miss is to fetch the whole shared body. It is not for a
// caller who wants only a header, a range or a copy, nor for a navigation.
func (q *Query) Whole() bool {
	return q.Method != "HEAD" && !q.Header.Has("range") && !q.Browser.navigates() && !q.OnlyIfCached()
}

// Conditional reports whether the caller has a copy of its own to validate.
func (q *Query) Conditional() bool {
	return q.Header.Has("if-none-match") || q.Header.Has("if-modified-since")
}

// Background returns the query that refreshes this one's copy, with no caller waiting.
func (q *Query) Background() *Query {
	b := *q
	b.Request, b.control = q.Fetch.Request(), nil
	b.Browser = q.Browser
	return &b
}
