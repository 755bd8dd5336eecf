package policy

import (
	"slices"
	"strings"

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
}

// A Fetch is a request that may be sent to the origin on everybody's behalf.
type Fetch struct {
	Method, URL string
	Header      Header
	Body        []byte
	// PublicOnly keeps it from reaching a private address. It is never sent to a peer.
	PublicOnly bool
	// Exact keeps a content coding that the origin always sends. It is never sent to a peer either.
	Exact bool
	// Referer is sent in that field, unless Header has it. A witness sets it for a third party, and no peer is sent it.
	Referer string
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
	// Forms are those in which it may be answered, besides the plain one.
	Forms Forms
	// FromPeer is set if the request is another peer's fetch for the swarm, as this peer stands before the origin.
	FromPeer bool

	site    string
	part    part
	control directives // the caller's
}

// Match finds a request's route and key, or the reason why it cannot be shared.
// A HEAD request has the key of its GET.
func Match(s *site.Site, r *Request) (*Query, Reason) {
	route, url, reason := swarmRoute(s, r.URL)
	if reason != "" {
		return nil, reason
	}
	return match(s, route, url, r)
}

// swarmRoute returns a URL's route and its canonical form, or the reason why it is not the swarm's.
func swarmRoute(s *site.Site, url string) (*site.Route, string, Reason) {
	route, canonical, ok := routeOf(s, url)
	switch {
	case !ok:
		return nil, "", NoRoute
	case route.Strong:
		return nil, "", Strong
	}
	return route, canonical, ""
}

// routeOf returns a URL's route and its canonical form, if it has a route.
func routeOf(s *site.Site, url string) (route *site.Route, canonical string, ok bool) {
	canonical, err := digest.CanonicalURL(url, nil)
	if err != nil {
		return nil, "", false
	}
	route = s.Route(canonical)
	return route, canonical, route != nil
}

// match is Match for a request whose route and canonical URL are known.
func match(s *site.Site, route *site.Route, url string, r *Request) (*Query, Reason) {
	control := r.Header.directives("cache-control")
	if reason := objection(route, r, control); reason != "" {
		return nil, reason
	}
	// apt asks so for every index, lest a cache has guessed a lifetime for it. It means no reload.
	if control["max-age"] == "0" && strings.HasPrefix(r.Header.Get("user-agent"), "Debian APT-") {
		delete(control, "max-age")
		control[statedOnly] = ""
	}
	return newQuery(s, route, url, r, control)
}

// objection returns the reason, if there is one, why a request on a route cannot be shared.
func objection(route *site.Route, r *Request, control directives) Reason {
	h := r.Header
	switch {
	case route.Images && !isForImage(r):
		return NoRoute
	case h.Has("authorization"):
		return Authorization
	case !slices.Contains(route.Methods, r.Method):
		return Method
	case hasBypassCookie(route, h["cookie"]):
		return Cookie
	case r.Body != nil && (r.Method != "POST" || h.Has("content-encoding")):
		return RequestBody
	case h.Has("upgrade"), h.Has("host"), h.Has("if-match"), h.Has("if-unmodified-since"):
		return RequestHeader
	case r.Pin != nil && h.Has("range"), hasPersonalField(route, h):
		return RequestHeader
	case control.has("no-store"):
		return NoStore
	}
	return ""
}

// newQuery works out a request's key, and the fetch that stands for all requests with that key.
func newQuery(s *site.Site, route *site.Route, url string, r *Request, control directives) (*Query, Reason) {
	keyed := digest.Query{Method: "GET", URL: url}
	if len(route.IgnoreParams) > 0 {
		keyed.URL, _ = digest.CanonicalURL(url, route.Ignores) // url is valid
	}
	post := r.Method == "POST"
	if post {
		keyed.Method = r.Method
	}
	if r.Body != nil {
		body, whole := r.Body(MaxRequestBody)
		if !whole {
			return nil, RequestBody
		}
		keyed.Body = body
	}

	inKey := func(name string) bool {
		// An origin reads the same bytes differently under another Content-Type.
		return slices.Contains(route.Headers, name) || post && name == "content-type"
	}
	keyed.Header = r.Header.Filter(inKey)
	hops := r.Header.names("connection")
	sent := r.Header.Filter(func(name string) bool {
		forwarded := forwards(route, name) && !slices.Contains(hops, name)
		return forwarded || inKey(name)
	})
	cookies, allCookies := cookieSubset(r.Header["cookie"], route.Cookies)
	if cookies != "" {
		sent.Set("cookie", cookies)
		keyed.Header["cookie"] = sent["cookie"]
	}
	if negotiates(route) {
		sent.Set("accept", ImageAccept)
	}

	q := &Query{
		Request: r,
		Route:   route,
		Key:     keyed.Key(s.Name),
		Fetch:   Fetch{Method: keyed.Method, URL: keyed.URL, Header: sent, Body: keyed.Body},
		Reduced: keyed.URL != url || !allCookies || r.leavesOut(sent.Has),
		site:    s.Name,
		control: control,
	}
	q.FromPeer = r.Header.Has(KeyHeader)
	q.Reduced = q.Reduced || q.refusesFormat()
	return q, ""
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
			pair = trim(pair)
			switch {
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

// leavesOut reports whether r has a field that is not sent, and that could have
// changed the decoded response. Cookies are not counted.
func (r *Request) leavesOut(isSent func(name string) bool) bool {
	for name := range r.Header {
		if r.Header.Has(name) && !harmless(name) && !isSent(name) {
			return true
		}
	}
	return false
}

func harmless(name string) bool {
	switch name {
	case "cookie", "accept-encoding", "content-length", "cache-control", "pragma", "if-none-match", "if-modified-since":
		return true
	}
	return site.HopByHop(name)
}

// Whole reports whether a miss is to fetch the whole shared body. It is not for a
// caller who wants only a header, a range or a copy.
func (q *Query) Whole() bool {
	return q.Method != "HEAD" && !q.Header.Has("range") && !q.OnlyIfCached()
}

// Conditional reports whether the caller has a copy of its own to validate.
func (q *Query) Conditional() bool {
	return q.Header.Has("if-none-match") || q.Header.Has("if-modified-since")
}

// Background returns the query that refreshes this one's copy, with no caller waiting.
func (q *Query) Background() *Query {
	b := *q
	b.Request, b.control = q.Fetch.Request(), nil
	return &b
}
