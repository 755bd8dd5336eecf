package policy_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const siteFile = `{"site": "a", "routes": [
	{"match": "https://a.example/plain*"},
	{"match": "https://a.example/all*", "forward": ["*"]},
	{"match": "https://a.example/*", "methods": ["GET", "HEAD", "POST"], "cookies": ["lang", "ab"],
	 "headers": ["Accept-Language"], "forward": ["X-Api-Key"], "ignoreParams": ["utm_*"], "maxAge": 30}]}`

var now = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

// header reads fields written as "name: value|name: value".
func header(text string) policy.Header {
	h := policy.Header{}
	for field := range strings.SplitSeq(text, "|") {
		if name, value, ok := strings.Cut(field, ": "); ok {
			h[name] = append(h[name], value)
		}
	}
	return h
}

// match reads a request written as "METHOD /target body|name: value|...".
func match(t testing.TB, text string) (*policy.Query, policy.Reason) {
	line, fields, _ := strings.Cut(text, "|")
	parts := append(strings.SplitN(line, " ", 3), "")
	fetch := policy.Fetch{Method: parts[0], URL: "https://a.example" + parts[1], Header: header(fields), Body: []byte(parts[2])}
	return policy.Match(swarmtest.Site(t, siteFile), fetch.Request())
}

func query(t testing.TB, text string) *policy.Query {
	t.Helper()
	q, reason := match(t, text)
	if reason != "" {
		t.Fatalf("%s: %s", text, reason)
	}
	return q
}

func TestRequestsThatAreNotShared(t *testing.T) {
	for text, want := range map[string]policy.Reason{
		"GET :8443/a":                       policy.NoRoute,
		"GET /a|authorization: Bearer x":    policy.Authorization,
		"GET /all|authorization: ":          policy.Authorization,
		"POST /plain n=1":                   policy.Method,
		"DELETE /a":                         policy.Method,
		"GET /a body":                       policy.RequestBody,
		"POST /a x|content-encoding: gzip":  policy.RequestBody,
		"GET /a|upgrade: websocket":         policy.RequestHeader,
		"GET /a|host: b.example":            policy.RequestHeader,
		`GET /a|if-match: "x"`:              policy.RequestHeader,
		"GET /a|cache-control: x, No-Store": policy.NoStore,
		"POST /a " + strings.Repeat("x", policy.MaxRequestBody+1): policy.RequestBody,
	} {
		if _, got := match(t, text); got != want {
			t.Errorf("%.50s: got %q, want %q", text, got, want)
		}
	}
}

func TestKeys(t *testing.T) {
	groups := [][]string{
		{"GET /a", "HEAD /a", "GET /a?utm_x=1", "GET /a|cookie: sid=1", "GET /a|x-api-key: 1|user-agent: b",
			"GET /a|range: bytes=0-1"},
		{"GET /a?x=1"},
		{"GET /a|cookie: lang=en; ab=1", "GET /a|cookie: ab=1;sid=2|cookie: lang=en"},
		{"GET /a|cookie: lang=en; lang=ja"},
		{"GET /a|cookie: lang=ja; lang=en"},
		{"GET /a|cookie: lang="},
		{"GET /a|accept-language: "},
		{"GET /a|accept-language: ja"},
		{"POST /a"},
		{"POST /a n=1"},
		{"POST /a n=2"},
		{"POST /a n=1|content-type: text/plain"},
	}
	groupOf := map[string]int{}
	for i, group := range groups {
		for j, text := range group {
			q := query(t, text)
			if other, seen := groupOf[q.Key.String()]; seen != (j > 0) || seen && other != i {
				t.Errorf("%s has the wrong key", text)
			}
			groupOf[q.Key.String()] = i
			if again, _ := policy.Match(swarmtest.Site(t, siteFile), q.Fetch.Request()); again.Key != q.Key || again.Reduced {
				t.Errorf("%s: a witness would fetch something else", text)
			}
		}
	}
}

func TestWhatIsNotInTheKeyIsNotSent(t *testing.T) {
	for _, c := range []struct {
		request, sent string
		reduced       bool
	}{
		{"GET /a|accept-encoding: br|connection: close", "", false},
		{"GET /a|cookie: lang=en|accept-language: ja|x-api-key: k", "cookie: lang=en|accept-language: ja|x-api-key: k", false},
		{"GET /a?utm_x=1", "", true},
		{"GET /a|cookie: sid=1; lang=en", "cookie: lang=en", true},
		{"GET /a|x-forwarded-host: b.example", "", true},
		{"GET /all|x-a: 1|cookie: sid=1|if-none-match: *|crowdcache-key: 1|proxy-authorization: x", "x-a: 1", true},
	} {
		q := query(t, c.request)
		if !reflect.DeepEqual(q.Fetch.Header, header(c.sent)) || q.Reduced != c.reduced || strings.Contains(q.Fetch.URL, "utm") {
			t.Errorf("%s: sends %+v, reduced %v", c.request, q.Fetch, q.Reduced)
		}
	}
}

func TestDescribe(t *testing.T) {
	const good = "cache-control: public, max-age=60|"
	for _, c := range []struct {
		request string
		status  int
		header  string
		want    any // the seconds left, or a reason
	}{
		{"", 200, good, 60},
		{"", 200, "", 30},
		{"", 404, "", 30},
		{"", 302, good, 60},
		{"", 200, good + "age: 45", 15},
		{"", 200, "cache-control: max-age=5, S-MAXAGE=7", 7},
		{"", 200, `cache-control: x="private, max-age=1", max-age="9"`, 9},
		{"", 200, "cache-control: max-age=99999999999999999999", 1 << 31},
		{"", 200, "expires: Fri, 02 Jan 2026 03:04:15 GMT", 10},
		{"", 200, "date: Fri Jan  2 04:00:00 2026|expires: Friday, 02-Jan-26 04:00:20 GMT", 20},
		{"", 200, good + "vary: Accept-Encoding, Origin, Accept-Language, Cookie", 60},
		{"GET /plain", 200, "", policy.NoLifetime},
		{"", 200, "expires: 0", policy.NoLifetime},
		{"", 200, good + "age: 60", policy.NoLifetime},
		{"", 200, "cache-control: max-age=-1", policy.NoLifetime},
		{"", 200, good + "cache-control: no-cache", policy.NoLifetime},
		{"", 200, good + "cache-control: PRIVATE", policy.Private},
		{"", 200, `cache-control: private="x-a", s-maxage=5`, policy.Private},
		{"", 200, good + "cdn-cache-control: private", policy.Private},
		{"", 200, good + "cache-control: no-store", policy.NoStore},
		{"", 200, good + "set-cookie: a=1", policy.SetCookie},
		{"", 302, "", policy.Status},
		{"", 206, good, policy.Status},
		{"", 401, good, policy.Status},
		{"", 503, "", policy.OriginError},
		{"", 200, good + "content-encoding: br", policy.Encoded},
		{"", 200, good + "vary: *", policy.Vary},
		{"", 200, good + "vary: x-api-key", policy.Vary},
		{"", 200, "content-type: text/event-stream; charset=utf-8", policy.Stream},
		{"", 200, "content-length: 2000000000", policy.TooLarge},
		{"", 200, "link: " + strings.Repeat("x", fmd.MaxHeader), policy.BadHeader},
	} {
		f, reason := query(t, cmp.Or(c.request, "GET /a")).Describe(c.status, header(c.header), now, now)
		var got any = reason
		if reason == "" {
			got = int(f.Expires.Sub(now).Seconds())
		}
		if got != c.want {
			t.Errorf("%d %.80s: got %v, want %v", c.status, c.header, got, c.want)
		}
	}
}

func TestOnlyListedHeadersTravel(t *testing.T) {
	const listed = "content-type: a|content-security-policy: b|access-control-allow-origin: *"
	f, _ := query(t, "GET /a").Describe(200, header(listed+"|x-request-id: 7|x-user: me"), now, now)
	if !reflect.DeepEqual(policy.Header(f.Header), header(listed)) {
		t.Errorf("the FMD has %v", f.Header)
	}
}

func TestSelects(t *testing.T) {
	for request, want := range map[string]bool{
		"GET /plain|accept-encoding: br|x-other: 1": true,
		"GET /a|cookie: sid=1|accept-language: ja":  true,
		"GET /plain|cookie: sid=1":                  false,
		"GET /plain|accept-language: ja":            false,
		"GET /a|origin: https://b.example":          false,
	} {
		if got := query(t, request).Selects(header("vary: Origin, Cookie|vary: accept-encoding,Accept-Language")); got != want {
			t.Errorf("%s: got %v", request, got)
		}
	}
}

func TestView(t *testing.T) {
	const modified = "Thu, 01 Jan 2026 00:00:00 GMT"
	f := &fmd.FMD{Status: 200, Made: now, Body: chunk.List{Length: 100}}
	for request, want := range map[string]string{
		"GET /a":                                                    "200 0-100 100 ",
		"HEAD /a|range: bytes=0-1":                                  "200 0-0 100 ",
		"GET /a|range: bytes=0-1":                                   "206 0-2 2 bytes 0-1/100",
		"GET /a|range: bytes=90-":                                   "206 90-100 10 bytes 90-99/100",
		"GET /a|range: bytes=-5":                                    "206 95-100 5 bytes 95-99/100",
		"GET /a|range: bytes=-500":                                  "206 0-100 100 bytes 0-99/100",
		"GET /a|range: bytes=9-99999999999999999999":                "206 9-100 91 bytes 9-99/100",
		"GET /a|range: bytes=100-":                                  "416 0-0 0 bytes */100",
		"GET /a|range: bytes=-0":                                    "416 0-0 0 bytes */100",
		"GET /a|range: bytes=5-1":                                   "200 0-100 100 ",
		"GET /a|range: bytes=0-1,5-6":                               "200 0-100 100 ",
		`GET /a|range: bytes=0-1|if-range: "v1"`:                    "206 0-2 2 bytes 0-1/100",
		`GET /a|range: bytes=0-1|if-range: "v0"`:                    "200 0-100 100 ",
		`GET /a|if-none-match: "v0", W/"v1"`:                        "304 0-0  ",
		"GET /a|if-modified-since: " + modified:                     "304 0-0  ",
		`GET /a|if-none-match: "v0"|if-modified-since: ` + modified: "200 0-100 100 ",
	} {
		v := query(t, request).View(f, header(`etag: "v1"|last-modified: `+modified), now)
		got := fmt.Sprintf("%d %d-%d %s %s", v.Status, v.From, v.To, v.Header.Get("content-length"), v.Header.Get("content-range"))
		if got != want {
			t.Errorf("%s: got %q, want %q", request, got, want)
		}
	}
}

func TestPin(t *testing.T) {
	const (
		right = "sha256-LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=" // of "hello"
		wrong = "sha256-AAAAul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ="
	)
	for text, want := range map[string]error{
		right: nil,
		"md5-x " + wrong + " " + right + "?option":            nil,
		strings.NewReplacer("+", "-", "=", "").Replace(right): nil,
		wrong: policy.ErrIntegrity,
		right + " sha384-" + strings.Repeat("A", 64): policy.ErrIntegrity,
	} {
		pin, err := policy.ParsePin(text)
		swarmtest.Must(t, err)
		got, err := io.ReadAll(pin.Check(iotest.OneByteReader(strings.NewReader("hello"))))
		if !errors.Is(err, want) || bytes.Equal(got, []byte("hello")) != (want == nil) {
			t.Errorf("%s: read %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "md5-x", "sha256-" + strings.Repeat("ab", 32)} {
		if _, err := policy.ParsePin(text); err == nil {
			t.Errorf("%q parsed", text)
		}
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add(`range: bytes=1-2|if-none-match: "a\"|cookie: lang`, `cache-control: max-age="1,|age: 0|etag: "a"`)
	f.Add(`cache-control: max-stale=5, min-fresh`,
		`cdn-cache-control: a=(1 "x\"";b=?0 :YQ==:);c=-1.5, max-age=9, stale-if-error=9|vary: x-api-key`)
	f.Add(`if-modified-since: Fri Jan  2 01:00:00 2026|if-range: x`,
		`expires: Friday, 02-Jan-26 04:00:20 GMT|cache-control: no-cache="a,b"`)
	f.Fuzz(func(t *testing.T, request, response string) {
		q, reason := match(t, "GET /a|"+request)
		if reason != "" {
			return
		}
		described, reason := q.Describe(200, header(response), now, now)
		if described == nil {
			return
		}
		if _, err := described.MarshalBinary(); err != nil || reason == "" && !described.Fresh(now) {
			t.Errorf("%+v is kept: %v", described, err)
		}
		late := described.Expires.Add(1 << 32 * time.Second)
		if q.StaleIfError(described, late) || q.Use(described, late) == policy.ServeAndRefresh {
			t.Error("it may be stale for ever")
		}
		q.Variant(q.Varies(described.Header))
		described.Body.Length = 100
		if v := q.View(described, described.Header, now); v.From < 0 || v.From > v.To || v.To > 100 {
			t.Errorf("the view is %+v", v)
		}
	})
}
