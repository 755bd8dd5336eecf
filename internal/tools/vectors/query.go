package main

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

const pageOrigin = "https://page.test"

// An asked is a page's request. As in a browser, only a POST has a body, each field has one line,
// and there are none of the fields that scripts may not set, but for those that the shim adds.
type asked struct {
	Method, URL     string
	Headers         [][2]string
	Body            *string
	Integrity       string
	CrossOriginFrom string

	Opaque, Navigation, SendsCookies, CookiesKnown bool
}

func (a asked) browser() policy.Browser {
	return policy.Browser{
		PageOrigin:   a.CrossOriginFrom,
		Opaque:       a.Opaque,
		Credentials:  a.SendsCookies,
		CookiesKnown: a.CookiesKnown,
	}
}

func (a asked) match(s *site.Site) (*policy.Query, policy.Reason) {
	request := &policy.Request{Method: a.Method, URL: a.URL, Header: policy.Header{}}
	for _, line := range a.Headers {
		request.Header.Set(line[0], line[1])
	}
	if a.Body != nil {
		request.Body = func(limit int) ([]byte, bool) { return []byte(*a.Body), len(*a.Body) <= limit }
	}
	if a.Integrity != "" {
		request.Pin = must(policy.ParsePin(a.Integrity))
	}
	return a.browser().Match(s, request)
}

// header returns fields that are each there once in n times, with one of their values.
func (r random) header(n int, fields map[string][]string) policy.Header {
	h := policy.Header{}
	var last string
	for _, line := range pairs(fields) {
		if name := line[0]; name != last && r.oneIn(n) {
			h.Set(name, pick(r, fields[name]...))
		}
		last = line[0]
	}
	return h
}

// asked returns a GET to which no route objects.
func (r random) asked() asked {
	a := asked{Method: "GET", URL: "https://a.test" + r.path() + r.query(), SendsCookies: r.oneIn(2), CookiesKnown: true}
	a.Headers = pairs(r.header(4, map[string][]string{
		"accept":          {"text/html", "image/*", "image/avif,*/*"},
		"accept-language": {"en", "fr, en;q=0.9"},
		"content-type":    {"application/json"},
		"cookie": {r.join(5, pick(r, "; ", ";"), "lang=en", "lang=fr", "Lang=x", "a=1=2", "a", "id=7", "",
			"lang=voilà", "a-b=1") + pick(r, "z", "à")},
		"origin":     {pageOrigin},
		"pragma":     {"no-cache"},
		"sec-gpc":    {"1"},
		"user-agent": {"Mozilla/5.0"},
		"x-a":        {"", "1", "voilà"},
		"x-b":        {"k"},
	}))
	if r.oneIn(3) {
		a.CrossOriginFrom, a.Opaque = pageOrigin, r.oneIn(3)
	}
	return a
}

// sharedRoute returns a route that matches what [random.asked] asks for.
func (r random) sharedRoute() object {
	return r.without(object{
		"match":         "https://a.test/*",
		"methods":       []string{"GET", "HEAD", "POST"},
		"cookies":       []string{"lang", "a", "a-b"},
		"headers":       pick(r, []string{"Accept-Language"}, []string{"x-a", "Accept"}),
		"forward":       pick(r, []string{"X-Api-Key", "X-B", "x-a"}, []string{"*"}),
		"ignoreParams":  []string{"utm*"},
		"bypassCookies": []string{"session"},
		"maxAge":        pick(r, 0, 60),
		"staleIfError":  pick(r, 0, 0, 15),
	}, "match", "methods")
}

func queries(r random) (vectors []vector) {
	add := func(route object, a asked) {
		text, s := newSite(r.siteName(), route)
		q, reason := a.match(s)
		var want any = reason
		if q != nil {
			want = object{
				"key": q.Key, "reduced": q.Reduced, "resource": q.Resource(), "target": must(policy.URLTarget(s, a.URL)),
				"shared": object{"method": q.Fetch.Method, "url": q.Fetch.URL, "headers": pairs(q.Fetch.Header),
					"body": q.Fetch.Body},
				"whole": unless(a.Navigation || q.OnlyIfCached(), q.Whole()),
			}
		}
		vectors = append(vectors, vector{object{"site": text, "asked": a}, want})
	}
	for _, length := range []int{policy.MaxRequestBody, policy.MaxRequestBody + 1} {
		add(r.sharedRoute(), asked{Method: "POST", URL: "https://a.test/", Body: new(strings.Repeat("a", length))})
	}
	add(object{"match": "https://a.test/*", "consistency": "strong"}, r.asked())
	add(object{"match": "https://a.test/*", "bypass": true}, r.asked())
	add(object{"match": "https://b.test/*"}, r.asked())

	for range 1500 {
		a := r.asked()
		a.Method = pick(r, "GET", "GET", "GET", "GET", "HEAD", "POST", "POST", "PUT")
		a.Navigation, a.CookiesKnown = r.oneIn(10), !r.oneIn(10)
		if a.Method == "POST" {
			a.Body = new(string(r.bytes(r.IntN(10))))
		}
		if r.oneIn(8) {
			a.Integrity = "sha256-" + base64.StdEncoding.EncodeToString(r.bytes(sha256.Size))
		}
		rare := r.header(30, map[string][]string{
			"authorization": {"Bearer t"}, "content-encoding": {"gzip"}, "crowdcache-key": {"1220"},
			"if-match": {`"a"`}, "if-none-match": {`"a"`}, "if-range": {`"a"`},
			"if-modified-since": {httpDate(0)}, "if-unmodified-since": {httpDate(0)},
		})
		personal := r.header(30, map[string][]string{
			"x-api-key": {"k"}, "remote-user": {"a"}, "hx-request": {"true"}, "x-keys": {"1"}, "sec-session-id": {"1"},
			"x-requested-with": {"XMLHttpRequest", "org.example.app"},
		})
		common := r.header(5, map[string][]string{
			"cache-control": {"no-store", "No-Cache", "max-age=0", "max-age=5", "max-age=x", "only-if-cached",
				`a="b, no-store"`},
			"range": {"bytes=0-1"},
		})
		a.Headers = slices.Concat(a.Headers, pairs(rare), pairs(personal), pairs(common))
		route := r.sharedRoute()
		route["images"] = r.oneIn(4)
		add(route, a)
	}
	for _, path := range []string{"a.png", "a.JPEG?b", "a.png/b", "a?b.png", "a.pngs", "png"} {
		add(object{"match": "https://a.test/*", "images": true}, asked{Method: "GET", URL: "https://a.test/" + path})
	}
	return vectors
}

func pins(r random) (vectors []vector) {
	for range 300 {
		body := r.bytes(r.IntN(20))
		var items []string
		for range 1 + r.IntN(3) {
			hashed := pick(r, body, body, []byte("another body"))
			sum256, sum384, sum512 := sha256.Sum256(hashed), sha512.Sum384(hashed), sha512.Sum512(hashed)
			sums := map[string][]byte{"sha256": sum256[:], "sha384": sum384[:], "sha512": sum512[:], "md5": sum256[:16]}
			name := pick(r, "sha256", "sha384", "sha512", "md5")
			std, url := base64.StdEncoding.EncodeToString, base64.RawURLEncoding.EncodeToString
			items = append(items, name+"-"+pick(r, std, std, url, url, hex.EncodeToString)(sums[name])+pick(r, "",
				"", "", "", "?a", "!"))
		}
		integrity := strings.Join(items, pick(r, " ", " \t\n"))
		var fits any
		if pin, err := policy.ParsePin(integrity); err == nil {
			_, err = io.ReadAll(pin.Check(bytes.NewReader(body)))
			fits = err == nil
		}
		vectors = append(vectors, vector{object{"integrity": integrity, "body": body}, fits})
	}
	return vectors
}

func tags(r random) (vectors []vector) {
	for range 60 {
		field := r.join(6, "", "news", "News", "a/1", "voilà", " ", "\t", ",", ", ")
		f := &fmd.FMD{Header: map[string][]string{"surrogate-key": {field}}}
		vectors = append(vectors, vector{field, policy.Targets(f)[1:]})
	}
	return vectors
}

func cacheStatuses(random) (vectors []vector) {
	add := func(o policy.Outcome) {
		vectors = append(vectors, vector{object{"source": o.Source, "reason": o.Reason,
			"staleMs": o.Stale.Milliseconds()}, o.CacheStatus()})
	}
	for _, reason := range []policy.Reason{
		policy.NoRoute, policy.Method, policy.Authorization, policy.RequestBody, policy.RequestHeader, policy.Redirect,
		policy.CrossOrigin, policy.Reload, policy.Closed, policy.Strong, policy.NoHome,
		policy.NoPeers, policy.NotFound, policy.Expired, policy.Invalidated, policy.Purged,
		policy.Untrusted, policy.HoldersFailed, policy.PinMismatch, policy.Timeout, policy.LeaseTimeout,
		policy.LeasePassed, policy.Vary, policy.Unreachable,
		policy.Private, policy.NoStore, policy.SetCookie, policy.NoLifetime, policy.Status, policy.OriginError,
		policy.Encoded, policy.Stream, policy.TooLarge, policy.BadHeader,
	} {
		add(policy.Forwarded(reason))
	}
	for _, source := range []policy.Source{policy.FromLocal, policy.FromPeer, policy.FromNode} {
		for _, stale := range []time.Duration{0, time.Millisecond, 999 * time.Millisecond, time.Second, time.Hour} {
			add(policy.Outcome{Source: source, Stale: stale})
		}
	}
	return vectors
}
