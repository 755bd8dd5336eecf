package main

import (
	"fmt"
	"log"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// httpDate returns the date some seconds from now.
func httpDate(seconds int64) string {
	return time.Unix(now/1000+seconds, 0).UTC().Format(http.TimeFormat)
}

// anyDate returns the same in one of HTTP's three formats.
func (r random) anyDate(seconds int64) string {
	layout := pick(r, http.TimeFormat, http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC)
	return time.Unix(now/1000+seconds, 0).UTC().Format(layout)
}

// match returns the input for a request that can be shared, and its query.
func (r random) match(a asked) (object, *policy.Query) {
	route := r.sharedRoute()
	route["images"] = strings.Contains(fmt.Sprint(a.Headers), "accept image/") && r.oneIn(2)
	text, s := newSite("news", route)
	q, reason := a.match(s)
	if q == nil {
		log.Panicf("a request that is meant to be shared passes (%s): %+v", reason, a)
	}
	return object{"site": text, "asked": a, "now": now}, q
}

// cacheControl returns a response's well-formed Cache-Control and CDN-Cache-Control, or one, or
// neither. They may have the extra directives.
func (r random) cacheControl(extra ...string) policy.Header {
	both := append([]string{
		"max-age=60", "max-age=60", "max-age=10", "max-age=0", "max-age=99999999999", "s-maxage=30", "public", "immutable",
		"stale-while-revalidate=10", "stale-while-revalidate=10", "stale-if-error=10", "stale-if-error=10",
		pick(r, "private", "no-store", "no-cache", `private="x-a"`, "must-revalidate", "proxy-revalidate", "must-understand"),
		pick(r, `a="private, max-age=1"`, `a="\", no-store"`, "x-private", "a=private"),
	}, extra...)
	h := policy.Header{}
	if !r.oneIn(4) {
		h.Set("cache-control", r.join(4, pick(r, ", ", ","), append(both, "MAX-AGE=20", `max-age="60"`)...))
	}
	if r.oneIn(4) {
		h.Set("cdn-cache-control", r.dictionary(append(both, pick(r, "a=1.5", "a=(b c)", "a=:YQ==:", "a=b+c"))))
	}
	return h
}

// dictionary joins a few directives, no two with one name. The reader parses CDN-Cache-Control like
// Cache-Control, where the first of two counts. To Go it is a structured field, where the last does.
func (r random) dictionary(directives []string) string {
	byName := map[string]string{}
	for range r.IntN(4) {
		directive := pick(r, directives...)
		name, _, _ := strings.Cut(directive, "=")
		byName[name] = directive
	}
	return strings.Join(slices.Sorted(maps.Values(byName)), ", ")
}

// plainHeaders each have at most one thing that bears on sharing. With none, the route's maxAge decides.
func plainHeaders() []policy.Header {
	headers := []policy.Header{{}}
	for _, line := range pairs(map[string][]string{
		"cache-control": {"max-age=0", "max-age=1", "max-age=60", "s-maxage=0", "s-maxage=30", "no-cache"},
		"expires":       {httpDate(-10), httpDate(0), httpDate(1), httpDate(86_400), "0", "-1"},
		"last-modified": {httpDate(10), httpDate(0), httpDate(-100), httpDate(-1e8)},
	}) {
		headers = append(headers, policy.Header{line[0]: {line[1]}}, policy.Header{line[0]: {line[1]}, "date": {httpDate(0)}})
	}
	for _, line := range pairs(map[string][]string{
		"cache-control": {"max-age=60, no-cache"},
		"content-type":  {"text/html", "text/event-streams", "Text/Event-Stream; a=b", "multipart/x-mixed-replace"},
		"vary":          {"*", "Accept-Encoding"},
	}) {
		h := policy.Header{"cache-control": {"max-age=60"}}
		h.Set(line[0], line[1])
		headers = append(headers, h)
	}
	return headers
}

// verdict returns how much of the reader's reason not to share is compared, and what that must be.
// The reader knows only the common reasons, as whoever signs a response decides again.
func verdict(reason policy.Reason, isPlain bool) (compared string, want any) {
	switch {
	case reason == "", reason == policy.Private, reason == policy.NoStore:
		return "reason", reason
	case isPlain:
		return "whether", true
	}
	return "nothing", nil
}

// responses leave out Set-Cookie and Content-Encoding: a page sees neither the one nor the coded bytes.
func responses(r random) (vectors []vector) {
	describe := func(a asked, status int, h policy.Header, isPlain bool) {
		given, q := r.match(a)
		_, reason := q.Describe(status, h, time.UnixMilli(now), time.UnixMilli(now))
		compared, want := verdict(reason, isPlain)
		given["status"], given["headers"], given["compared"] = status, pairs(h), compared
		vectors = append(vectors, vector{given, object{
			"unshareable": want,
			"selects":     a.browser().Selects(q, h),
			"refusal":     a.browser().Refusal(status, h),
		}})
	}
	add := func(a asked, status int, h policy.Header) { describe(a, status, h, false) }
	for _, h := range plainHeaders() {
		// Each vector has a random route, and most are 200, so that it meets every kind of maxAge.
		for _, status := range append(slices.Repeat([]int{200}, 12), 204, 301, 302, 401, 403, 404, 410, 429, 500, 503) {
			describe(r.asked(), status, h, true)
		}
	}
	for age := range 4 {
		for late := range int64(7) {
			for lifetime := range 7 {
				h := policy.Header{"age": {strconv.Itoa(age)}, "date": {httpDate(-late)},
					"cache-control": {"max-age=" + strconv.Itoa(lifetime)}}
				add(r.asked(), 200, h)
			}
		}
	}
	for status := 200; status < 600; status++ {
		add(r.asked(), status, policy.Header{"cache-control": {"max-age=60, must-understand"}})
	}
	for _, directives := range []string{
		`no-cache="x-a", no-cache="etag"`, `no-cache, no-cache="x-a"`, `no-cache="x-a", no-cache`,
		`no-cache="x-a", no-cache="x-b"`,
		`a="\", no-store"`, "max-age=0",
	} {
		add(r.asked(), 302, policy.Header{"cache-control": {"max-age=60, " + directives}})
	}

	for range 1500 {
		a := r.asked()
		if r.oneIn(5) {
			a.Method, a.Body = "POST", new("")
		}
		h := r.cacheControl(pick(r, `no-cache="x-a"`, `no-cache="x-a, ETag"`), `no-cache="set-cookie"`)
		maps.Copy(h, r.header(3, map[string][]string{
			"age":           {"0", "8", "9", "10", "59", "60"},
			"date":          {r.anyDate(pick[int64](r, 5, 0, -2, -3, -10, -11, -60))},
			"expires":       {r.anyDate(pick[int64](r, -10, 0, 1, 10, 86_400)), httpDate(-now / 1000), "0", "-1", "2100"},
			"last-modified": {r.anyDate(pick[int64](r, 10, 0, -100, -600, -1e8))},
			"vary": {r.join(2, ", ", "Accept-Encoding", "Accept", "accept-language", "Cookie", "Origin",
				"X-A", "x-b", "Content-Type", "Referer", "Sec-Fetch-Dest", "Range", "Authorization", "Host", "*")},
			"content-type": {"text/html", "text/html", "text/plain", "text/event-streams",
				pick(r, "Text/Event-Stream; a=b", "multipart/x-mixed-replace")},
			"content-length": {"0", "5", "100", "1073741824", "1073741825"},

			"access-control-allow-origin":      {"*", pageOrigin, "https://other.test"},
			"access-control-allow-credentials": {"true", "true", "TRUE"},
			"cross-origin-resource-policy":     {"cross-origin", "same-site"},
		}))
		cdn := h.Get("cdn-cache-control")
		if cdn != "" && !regexp.MustCompile(`(^|, )(max-age|s-maxage)=\d+(,|$)`).MatchString(cdn) {
			// To Go this field replaces Expires. The reader takes it for Cache-Control, which does so only with a lifetime.
			delete(h, "expires")
		}
		status := 200
		if r.oneIn(3) {
			status = pick(r, 201, 203, 204, 206, 299, 300, 301, 302, 304, 308, 401, 403, 404, 405, 407, 410, 414,
				428, 429, 431, 451, 500, 501, 503, 511, 599)
		}
		add(a, status, h)
	}
	return vectors
}

// hidesNoCache reports whether a bare no-cache follows one with a field. The reader sees only the first.
func hidesNoCache(h policy.Header) bool {
	return regexp.MustCompile(`no-cache=.*no-cache(,|$)`).MatchString(h.Get("cache-control"))
}

// uses leave out a no-cache that names a field which travels. To the reader no named field is an obstacle.
func uses(r random) (vectors []vector) {
	names := map[policy.Use]string{policy.Validate: "validate", policy.Serve: "serve", policy.ServeAndRefresh: "refresh"}
	for range 1500 {
		a := r.asked()
		if r.oneIn(2) {
			control := r.join(2, ", ", "max-age=20", "max-age=100", "min-fresh=10", "max-stale", "max-stale=10",
				"stale-if-error=20")
			a.Headers = append(a.Headers, [2]string{"cache-control", control})
		}
		given, q := r.match(a)
		expires := now + pick[int64](r, 70_000, 70_001, 10_000, 9_999, 1, 0, 0, -1, -1, -9_999, -10_000, -20_000)
		made := expires - pick[int64](r, 1, 2, 10_000, 20_000)
		h := r.cacheControl(`no-cache="x-a"`, `no-cache="set-cookie"`)
		if hidesNoCache(h) {
			continue
		}
		f := &fmd.FMD{Status: 200, Header: h, Made: time.UnixMilli(made), Expires: time.UnixMilli(expires)}
		given["fmd"] = f
		vectors = append(vectors, vector{given,
			object{"use": names[q.Use(f, time.UnixMilli(now))], "staleIfError": q.StaleIfError(f, time.UnixMilli(now))}})
	}
	return vectors
}

// everyField has the fields that travel, and some that do not.
const everyField = `accept-ranges allow cache-control cdn-cache-control content-disposition content-language content-location
	content-type etag expires last-modified link location retry-after surrogate-key vary x-robots-tag
	access-control-allow-credentials access-control-allow-headers access-control-allow-methods access-control-allow-origin
	access-control-expose-headers access-control-max-age content-security-policy content-security-policy-report-only
	cross-origin-embedder-policy cross-origin-opener-policy cross-origin-resource-policy origin-agent-cluster
	permissions-policy referrer-policy strict-transport-security timing-allow-origin x-content-type-options x-frame-options
	age alt-svc clear-site-data content-digest content-encoding content-length content-range crowdcache-url date
	refresh server service-worker-allowed set-cookie x-etag x-request-id`

func views(r random) (vectors []vector) {
	add := func(a asked, f *fmd.FMD, vouched bool) {
		header := policy.Unvouched(f.Header)
		if vouched {
			// The signer has chosen the fields, and the reader removes only this one.
			f.Header = policy.Header(f.Header).Filter(func(name string) bool { return !site.Untravelling(name) })
			header = policy.Vouched(f.Header)
			f.Header["crowdcache-url"] = []string{a.URL}
		}
		given, q := r.match(a)
		given["fmd"], given["vouched"] = f, vouched
		v := q.View(f, header, time.UnixMilli(now))
		vectors = append(vectors, vector{given,
			object{"status": v.Status, "headers": pairs(v.Header), "from": v.From, "to": v.To}})
	}
	for _, vouched := range []bool{true, false} {
		f := r.fmd()
		for name := range strings.FieldsSeq(everyField) {
			f.Header[name] = []string{"a"}
		}
		add(asked{Method: "GET", URL: "https://a.test/"}, f, vouched)
	}
	tagged := r.fmd()
	tagged.Status, tagged.Header = 200, policy.Header{"etag": {`"b"`}}
	add(asked{Method: "GET", URL: "https://a.test/", Headers: [][2]string{{"if-none-match", `"a\", "b"`}}}, tagged, true)

	positions := []string{"", "", "0", "1", "5", "09", "10", "11", "99999999999999999999"}
	for range 1500 {
		a := asked{Method: pick(r, "GET", "GET", "GET", "GET", "HEAD", "POST"), URL: "https://a.test/"}
		etags := []string{`"a"`, `"a"`, `W/"a"`, `"b"`, `"a,b"`, `"a\"`, `"voilà"`}
		conditions := r.header(5, map[string][]string{
			"if-none-match":     {"*", r.join(3, ", ", etags...)},
			"if-modified-since": {r.anyDate(pick[int64](r, -11, -10, -9, 0)), "yesterday"},
			"if-range":          {pick(r, etags...), httpDate(-10), httpDate(-5)},
		})
		if !r.oneIn(3) {
			conditions.Set("range", pick(r, "bytes=", "bytes=", "bytes=", "Bytes= ", "items=", "bytes=0-1,")+pick(r,
				positions...)+"-"+pick(r, positions...))
		}
		a.Headers = pairs(conditions)
		made := time.UnixMilli(now - pick[int64](r, -5000, 0, 4999, 9500, 10_000))
		add(a, &fmd.FMD{
			Status: pick(r, 200, 200, 200, 200, 204, 404), Body: r.list(pick[int64](r, 0, 1, 10, 10, 10)),
			Made: made, Expires: made.Add(time.Hour),
			Header: r.header(2, map[string][]string{
				"etag": etags, "last-modified": {httpDate(-10)}, "content-type": {"text/plain"},
				"access-control-allow-origin": {"*"},
			}),
		}, !r.oneIn(10))
	}
	return vectors
}
