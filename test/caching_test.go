package test

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A step is one request to a gateway. Its parts are a first line and then header
// fields, with "|" between them. The origin's body is the number of the step.
type step struct {
	// ask is "METHOD [path]", and a GET of the case's own URL if it has no first line.
	ask string
	// origin is the status that the origin gives, "drop", or empty if it must not be asked.
	origin string
	// saw has fields of the origin's request, and want is the response's "STATUS [body]".
	// A field with the value "-" must be absent, and one that ends in "*" is a prefix.
	saw, want string
	// later lets a lifetime of one second run out first.
	later bool
}

func parts(text string) (line string, fields [][2]string) {
	for i, part := range strings.Split(text, "|") {
		if name, value, ok := strings.Cut(part, ": "); ok {
			fields = append(fields, [2]string{name, value})
		} else if i == 0 {
			line = part
		}
	}
	return line, fields
}

func checkFields(t *testing.T, what string, h http.Header, fields [][2]string) {
	for _, f := range fields {
		got := strings.Join(h.Values(f[0]), ", ")
		prefix, open := strings.CutSuffix(f[1], "*")
		if cmp.Or(got, "-") != f[1] && (!open || !strings.HasPrefix(got, prefix)) {
			t.Errorf("%s has %s: %s, want %s", what, f[0], got, f[1])
		}
	}
}

// play runs the cases side by side, each at a path of its own, through one peer.
func play(t *testing.T, cases map[string][]step) {
	type turn struct {
		number int
		asked  chan http.Header
		step
	}
	var turns sync.Map
	s := newSwarm(t, members+`, "forward": ["*"]`, func(w http.ResponseWriter, r *http.Request) {
		found, _ := turns.Load(strings.Split(r.URL.Path, "/")[1])
		turn := found.(turn)
		turn.asked <- r.Header
		line, fields := parts(turn.origin)
		for _, f := range fields {
			w.Header().Add(f[0], strings.ReplaceAll(f[1], "HOST", r.Host))
		}
		status, err := strconv.Atoi(line)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(status)
		fmt.Fprint(w, "step", turn.number)
	})
	gateway, wg, next := s.start().gateway(""), new(sync.WaitGroup), 0
	for name, steps := range cases {
		next++
		id := strconv.Itoa(next)
		wg.Go(func() {
			for i, st := range steps {
				if st.later {
					time.Sleep(1100 * time.Millisecond)
				}
				what, asked := fmt.Sprintf("%s, step %d", name, i), make(chan http.Header, 64)
				turns.Store(id, turn{i, asked, st})
				line, fields := parts(st.ask)
				method, path, _ := strings.Cut(cmp.Or(line, "GET"), " ")
				var header []string
				for _, f := range fields {
					header = append(header, f[:]...)
				}
				r := send(t, direct(), method, gateway+"/"+id+"/"+path, "", header...)

				line, fields = parts(st.want)
				got := fmt.Sprint(r.StatusCode, " ", string(r.body))
				if line != "" && strings.TrimSpace(got) != line && strconv.Itoa(r.StatusCode) != line || r.err != nil {
					t.Errorf("%s: got %q (%s), %v; want %q", what, got, r.status(), r.err, line)
				}
				checkFields(t, what+": the response", r.Header, fields)
				if st.origin == "" {
					if len(asked) > 0 {
						t.Errorf("%s: the origin was asked (%s)", what, r.status())
					}
					continue
				}
				select {
				case h := <-asked:
					_, fields = parts(st.saw)
					checkFields(t, what+": the origin's request", h, fields)
				case <-time.After(10 * time.Second):
					t.Errorf("%s: the origin was not asked (%s)", what, r.status())
				}
			}
		})
	}
	wg.Wait()
}

const (
	fresh = "200|Cache-Control: max-age=3600"
	brief = "200|Cache-Control: max-age=1"
	tag   = `|ETag: "a"`
)

func date(offset time.Duration) string { return time.Now().Add(offset).UTC().Format(http.TimeFormat) }

func TestWhatIsReused(t *testing.T) {
	const control, cdn = "200|Cache-Control: ", "|CDN-Cache-Control: "
	hour, old := time.Now().Add(time.Hour).UTC(), "|Last-Modified: "+date(-240*time.Hour)
	cases := map[string][]step{}
	for _, response := range []string{
		fresh, control + "MAX-AGE=003600", control + `max-age="3600"`, control + "max-age=99999999999999999999",
		control + "max-age=0, s-maxage=3600", control + "s-maxage=3600|Cache-Control: max-age=0",
		control + `x="max-age=0, no-store", max-age=3600`, control + "max-age=3600, must-revalidate, must-understand",
		control + `max-age=3600, no-cache="X-A"`, fresh + "|Expires: 0", fresh + "|Pragma: no-cache",
		fresh + ", x=private", fresh + ", x_private, no-store2",
		fresh + "|Age: 100", fresh + "|Age: 0, 7200", fresh + "|Age: -7200", fresh + "|Age: 7200.0", fresh + "|Age: 7200;a=b",
		fresh + "|Date: nonsense", fresh + "|Date: " + date(time.Hour), fresh + "|Content-Encoding: unasked",
		"200|Expires: " + date(time.Hour), "200|Expires: " + strings.ToLower(date(time.Hour)), "200|Expires: Sun, 21 Nov 2286 04:46:39 GMT",
		"200|Expires: " + hour.Format("Monday, 02-Jan-06 15:04:05 GMT"), "200|Expires: " + hour.Format(time.ANSIC),
		"200" + old, "404" + old, "501" + old, "599|Cache-Control: public" + old,
		"302|Cache-Control: max-age=3600|Location: /b", "299|Cache-Control: max-age=3600", "503|Cache-Control: max-age=3600",
		"200" + cdn + "max-age=3600", control + "no-cache" + cdn + `x=(1 "a,b");y, max-age=3600;z=1`,
		fresh + cdn + "max-age=0, &", fresh + cdn + "Max-Age=0", fresh + cdn + "max-age =0",
	} {
		cases[response] = []step{{origin: response}, {want: response[:3] + " step0"}}
	}
	for _, response := range []string{
		"200", control + "max-age=0", control + "max-age=-1", control + "max-age='3600'", control + "max-age=3600.0", control + "max-age =3600",
		control + "max-age=0, max-age=3600", control + "max-age=3600, s-maxage=0", control + `x="max-age=3600"`,
		fresh + ", No-Cache", fresh + ", no-store", fresh + ", private", fresh + ", no-store, must-understand", fresh + `, no-cache="Content-Security-Policy"`,
		control + "private; max-age=0" + old, fresh + "; no-store", fresh + ", public/private", fresh + ", (private)", fresh + `, x="a, private`, fresh + `, no-cache="X-A", no-cache`,
		"200|Expires: Thu, 31 Feb 2050 02:01:18 GMT", "200|Expires: Thu, 18 Aug 2050 99:01:18 GMT",
		fresh + "|Age: 3600", fresh + "|Age: 7200, 0", fresh + "|Age: 7200|Age: 0", fresh + "|Age: 2147483649", fresh + "|Date: " + date(-2*time.Hour),
		fresh + "|Set-Cookie: a=1", fresh + "|Vary: *", fresh + "|Vary: A|Vary: , *", fresh + "|Content-Encoding: unasked|Vary: Accept-Encoding",
		"200|Expires: 0" + old, "200|Expires: " + date(-time.Hour), "200|Expires: " + date(time.Hour) + "|Date: " + date(2*time.Hour),
		"200|Expires: " + date(time.Hour) + "|Age: 3700", "200|Expires: " + date(time.Hour) + "|Expires: " + date(2*time.Hour),
		"200|Expires: Thu, 18 Aug 2050 02:01:18 UTC", "200|Expires: Thu, 18 Aug 50 02:01:18 GMT", "200|Expires: Thu, 18  Aug 2050 02:01:18 GMT",
		"200|Expires: Thu, 18 Aug 2050 2:01:18 GMT", "200|Expires: Thu, 18-Aug-2050 02:01:18 GMT", "200|Expires: Friday, 31-Dec-99 23:59:59 GMT",
		"200|Expires: Xyz, 18 Aug 2050 02:01:18 GMT", "200|Expires: 0,Thu, 18 Aug 2050 02:01:18 GMT", "429|Cache-Control: max-age=3600",
		"201" + old, "403" + old, "503" + old, "599" + old, "299|Cache-Control: max-age=3600, must-understand",
		fresh + cdn + "max-age=0", fresh + cdn + "no-cache", fresh + cdn + "no-store", fresh + cdn + "private", fresh + cdn + `max-age="3600"`,
		"200|Expires: " + date(time.Hour) + cdn + "none", control + "private" + cdn + "max-age=3600", "200|Age: 7200" + cdn + "max-age=3600",
	} {
		cases[response] = []step{{origin: response}, {origin: fresh, want: "200 step1"}, {want: "200 step1"}}
	}
	play(t, cases)
}

func TestStoredFields(t *testing.T) {
	sent := date(0)
	play(t, map[string][]step{
		"end to end": {
			{origin: fresh + "|X-A: 1|X-A: 2|Content-Range: odd|Clear-Site-Data: x|Age: 100|Date: " + sent},
			{want: "200 step0|X-A: 1, 2|Content-Range: odd|Clear-Site-Data: x|Age: 1*|Date: " + sent, later: true},
		},
		"no Date":               {{origin: fresh + "|Age: 500|Connection: Date"}, {ask: "If-Modified-Since: " + date(-time.Minute), want: "200 step0"}},
		"a digest of the whole": {{origin: fresh + "|Content-Digest: x"}, {ask: "Range: bytes=0-1", want: "206 st|Content-Digest: -"}},
		"hop by hop": {
			{
				ask: "Connection: X-B|X-B: 1|X-C: 1|Proxy-Authorization: x", saw: "X-B: -|X-C: 1|Proxy-Authorization: -",
				origin: fresh + "|Connection: X-A|X-A: 1|Keep-Alive: 5|Proxy-Authenticate: x|Upgrade: y",
			},
			{want: "200 step0|X-A: -|Keep-Alive: -|Proxy-Authenticate: -|Upgrade: -"},
		},
		"named by no-cache": {{origin: fresh + `, no-cache="X-A, x-b"|X-A: 1|X-B: 1|X-C: 1`, want: "X-A: 1"}, {want: "200 step0|X-A: -|X-B: -|X-C: 1"}},
	})
}

func TestRequestDirectives(t *testing.T) {
	const ask = "Cache-Control: "
	aged := step{origin: fresh + "|Age: 1800"}
	play(t, map[string][]step{
		"no-cache":       {{origin: fresh}, {ask: ask + "no-cache", origin: fresh, want: "200 step1"}, {want: "200 step1"}},
		"max-age=0":      {{origin: fresh + tag}, {ask: ask + "max-age=0", origin: "304", saw: `If-None-Match: "a"`, want: "200 step0"}},
		"max-age":        {aged, {ask: ask + "max-age=3000", want: "200 step0"}, {ask: ask + "max-age=600", origin: fresh, want: "200 step2"}},
		"min-fresh":      {aged, {ask: ask + "min-fresh=600", want: "200 step0"}, {ask: ask + "min-fresh=3000", origin: fresh, want: "200 step2"}},
		"no-store":       {{ask: ask + "no-store", origin: fresh}, {origin: fresh, want: "200 step1"}},
		"only-if-cached": {{ask: ask + "only-if-cached", want: "504"}, {origin: fresh}, {ask: ask + "only-if-cached", want: "200 step1"}},
		"not to be had":  {{ask: ask + "only-if-cached|Authorization: a", want: "504"}},
		"Pragma":         {{origin: fresh}, {ask: "Pragma: no-cache|Cache-Control: x", want: "200 step0"}, {ask: "Pragma: no-cache", origin: fresh}},
		"Max-Forwards":   {{ask: "OPTIONS|Max-Forwards: 0", want: "501"}, {ask: "OPTIONS|Max-Forwards: 5", origin: "200", saw: "Max-Forwards: 4"}},
		"Authorization":  {{ask: "Authorization: a", origin: fresh + ", public"}, {origin: fresh, want: "200 step1"}},
		"max-stale": {
			{origin: fresh + "|Age: 4000"},
			{ask: ask + "max-stale", want: "200 step0"},
			{ask: ask + "max-stale=1000", want: "200 step0|Cache-Status: crowdcache; hit; detail=local; ttl=-4*"},
			{ask: ask + "max-stale=100", origin: fresh, want: "200 step3"},
		},
	})
}

func TestValidation(t *testing.T) {
	modified := date(-time.Hour)
	play(t, map[string][]step{
		"a 304 updates the fields": {
			{origin: brief + tag + "|X-A: 1|X-B: 1|Age: 0|Last-Modified: " + modified},
			{
				later: true, origin: "304|Cache-Control: max-age=3600|X-A: 2|Content-Encoding: br", saw: `If-None-Match: "a"|If-Modified-Since: ` + modified,
				want: "200 step0|X-A: 2|X-B: 1|Age: -|Content-Encoding: -|Cache-Status: crowdcache; fwd=stale; detail=revalidated",
			},
			{want: "200 step0|X-A: 2|Content-Length: 5"},
		},
		"a new body":        {{origin: brief + tag}, {later: true, origin: fresh, want: "200 step1"}, {want: "200 step1|ETag: -"}},
		"no-cache":          {{origin: fresh + ", no-cache" + tag}, {origin: "304", want: "200 step0"}, {origin: "304", saw: `If-None-Match: "a"`, want: "200 step0"}},
		"a 304 for another": {{origin: brief + tag}, {later: true, origin: `304|ETag: "b"`, want: "304"}, {origin: fresh, saw: "If-None-Match: -"}},
		"a 304 with a cookie": {
			{origin: brief + tag},
			{later: true, origin: "304|Cache-Control: max-age=3600|Set-Cookie: a=1", want: "200 step0|Set-Cookie: a=1"},
			{origin: fresh, saw: "If-None-Match: -", want: "200 step2|Set-Cookie: -"},
		},
		"a stranger's page is not validated for a member": {
			{origin: "200|Cache-Control: no-cache, stale-if-error=3600" + tag},
			{ask: "Cookie: sid=1", origin: "200|Cache-Control: no-cache" + tag, saw: "Cookie: sid=1|If-None-Match: -", want: "200 step1"},
		},
		"both ways": {
			{origin: brief + tag},
			{later: true, ask: `If-None-Match: "other"`, origin: "304|Cache-Control: max-age=1", saw: `If-None-Match: "a"`, want: "200 step0"},
			{later: true, ask: `If-None-Match: W/"a"`, origin: "304", want: `304|ETag: "a"`},
		},
		"the caller's conditions": {
			{origin: fresh + tag + "|Last-Modified: " + modified},
			{ask: `If-None-Match: "x", "a"`, want: `304|ETag: "a"|Cache-Control: max-age=3600`},
			{ask: `If-None-Match: "x\", "a"`, want: "304"},
			{ask: "If-None-Match: *", want: "304"},
			{ask: "If-Modified-Since: " + date(0), want: "304"},
			{ask: "If-Modified-Since: " + date(-2*time.Hour), want: "200 step0"},
			{ask: `If-None-Match: "x"|If-Modified-Since: ` + date(0), want: "200 step0"},
			{ask: `If-Match: "x"`, origin: "412", saw: `If-Match: "x"`, want: "412"},
			{ask: "Range: bytes=-2|If-Range: " + modified, want: "206 p0|Content-Range: bytes 3-4/5"},
			{ask: `Range: bytes=0-1|If-Range: W/"a"`, want: "200 step0"},
			{ask: "HEAD", want: "200|Content-Length: 5"},
		},
		"a 304 with a new tag": {
			{origin: brief + "|Last-Modified: " + modified},
			{later: true, origin: `304|Cache-Control: max-age=3600|ETag: "b"`, want: "304"},
			{origin: fresh, want: "200 step2"},
		},
		"a HEAD of the same":   {{origin: fresh + tag}, {ask: "HEAD|Cache-Control: no-cache", origin: fresh + tag}, {want: "200 step0"}},
		"a HEAD of another":    {{origin: fresh + tag}, {ask: "HEAD|Cache-Control: no-cache", origin: fresh + `|ETag: "b"`}, {origin: fresh, want: "200 step2"}},
		"a range that is gone": {{origin: fresh}, {ask: "Range: bytes=0-1|Cache-Control: no-cache", origin: "404"}, {origin: fresh, want: "200 step2"}},
		"not by a miss's Date": {{ask: "If-Modified-Since: " + date(time.Minute), origin: fresh, want: "200 step0"}},
		"by Date":              {{origin: fresh}, {ask: "If-Modified-Since: " + date(time.Minute), want: "304"}},
		"a partial body":       {{ask: "Range: bytes=0-4", origin: "206|Cache-Control: max-age=3600|Content-Range: bytes 0-4/9"}, {origin: fresh, want: "200 step1"}},
	})
}

func TestStaleCopies(t *testing.T) {
	const lenient = brief + ", stale-if-error=3600, stale-while-revalidate=0"
	cases := map[string][]step{
		"with no leave":    {{origin: brief}, {later: true, origin: "drop", want: "502"}},
		"on a 503":         {{origin: lenient}, {later: true, origin: "503", want: "200 step0"}, {later: true, origin: fresh, want: "200 step2"}},
		"on a drop":        {{origin: lenient}, {later: true, origin: "drop", want: "200 step0"}},
		"not on a 404":     {{origin: lenient}, {later: true, origin: "404", want: "404"}, {origin: "503", want: "503"}},
		"not for ever":     {{origin: brief + ", stale-if-error=60|Age: 100"}, {origin: "503", want: "503"}},
		"the caller's":     {{origin: brief}, {later: true, ask: "Cache-Control: stale-if-error=3600", origin: "500", want: "200 step0"}},
		"past the window":  {{origin: brief + ", stale-while-revalidate=60|Age: 100"}, {origin: fresh, want: "200 step1"}},
		"while refreshing": {{origin: brief + ", stale-while-revalidate=3600"}, {later: true, origin: fresh, want: "200 step0"}, {later: true, want: "200 step1"}},
	}
	for _, directive := range []string{"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=1"} {
		cases[directive] = []step{
			{origin: brief + ", stale-if-error=3600, stale-while-revalidate=3600, " + directive},
			{later: true, ask: "Cache-Control: max-stale", origin: "503", want: "503"},
		}
	}
	play(t, cases)
}

func TestVariants(t *testing.T) {
	const varies = fresh + "|Vary: X-A, accept-language"
	play(t, map[string][]step{
		"each its own": {
			{ask: "X-A: 1", origin: varies},
			{ask: "X-A: 2", origin: varies, want: "200 step1"},
			{origin: varies, want: "200 step2"},
			{ask: "X-A: 1|Accept-Language: en, DE", origin: varies, want: "200 step3"},
			{ask: "X-A: 1|X-B: 1", want: "200 step0"},
			{ask: "X-A: 2", want: "200 step1"},
			{want: "200 step2"},
			{ask: "X-A: 1|Accept-Language: EN,de", want: "200 step3"},
		},
		"spaced":    {{ask: "Accept: a/b, c/d", origin: fresh + "|Vary: Accept"}, {ask: "Accept: a/b,c/d", want: "200 step0"}},
		"validated": {{ask: "X-A: 1", origin: brief + tag + "|Vary: X-A"}, {later: true, ask: "X-A: 1", origin: "304", saw: `X-A: 1|If-None-Match: "a"`, want: "200 step0"}},
		"on more":   {{ask: "X-A: 1", origin: varies}, {ask: "X-A: 2", origin: fresh + "|Vary: X-A, X-B"}, {ask: "X-A: 1|X-B: 1", origin: fresh, want: "200 step2"}},
		"no longer": {{ask: "X-A: 1", origin: varies}, {ask: "X-A: 2", origin: fresh}, {ask: "X-A: 3", want: "200 step1"}},
	})
}

func TestInvalidation(t *testing.T) {
	again := step{origin: fresh, want: "200 step2"}
	cases := map[string][]step{
		"a failure":      {{origin: fresh}, {ask: "PUT", origin: "500"}, {want: "200 step0"}},
		"a safe method":  {{origin: fresh}, {ask: "OPTIONS", origin: "200"}, {want: "200 step0"}},
		"Location":       {{origin: fresh}, {ask: "POST b", origin: "303|Location: ./"}, again},
		"its content":    {{ask: "GET a?q", origin: fresh}, {ask: "PUT b", origin: "200|Content-Location: a?q"}, {ask: "GET a?q", origin: fresh}},
		"its spelling":   {{ask: "GET ~a%2f", origin: fresh}, {ask: "PUT %7E%61%2F", origin: "204"}, {ask: "GET ~a%2f", origin: fresh}},
		"another host":   {{origin: fresh}, {ask: "POST b", origin: "201|Location: https://HOST/"}, {want: "200 step0"}},
		"every variant":  {{ask: "X-A: 1", origin: fresh + "|Vary: X-A"}, {ask: "DELETE", origin: "204"}, {origin: fresh + "|Vary: X-A"}, {ask: "X-A: 1", origin: fresh}},
		"no stale stand": {{origin: fresh + ", stale-if-error=9999"}, {ask: "PUT", origin: "204"}, {origin: "503", want: "503"}},
	}
	for _, method := range []string{"POST", "PUT", "DELETE", "PATCH", "M-SEARCH"} {
		cases[method] = []step{{origin: fresh}, {ask: method, origin: "200"}, again, {want: "200 step2"}}
	}
	play(t, cases)
}

func TestAWriterDoesNotGetTheOldCopyBackFromTheSwarm(t *testing.T) {
	var mu sync.Mutex
	version := 0
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		if r.Method == http.MethodPost {
			version++
			w.Header().Set("Location", "http://"+r.Header.Get("X-Public-Host")+"/a")
			w.WriteHeader(http.StatusSeeOther)
			return
		}
		swarmtest.Static(fmt.Append(nil, version))(w, r)
	})
	s.join(witness(s.key))
	peers := s.crowd(2)
	expect(t, peers[0].get("/a"), "0", "fwd=miss")
	expect(t, peers[1].get("/a"), "0", "hit")
	gateway := peers[1].gateway("")
	send(t, direct(), "POST", gateway+"/form", "", "X-Public-Host", strings.TrimPrefix(gateway, "http://"))
	expect(t, peers[1].get("/a"), "1", "fwd=stale; detail=invalidated")
	expect(t, peers[1].get("/a"), "1", "hit; detail=local")
}

func TestRevalidationMovesNoChunk(t *testing.T) {
	body := swarmtest.Random(200 << 10)
	var full sync.Map
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"a"`)
		if r.Header.Get("If-None-Match") == `"a"` {
			w.Header().Set("Cache-Control", "max-age=3600")
			w.Header().Set("Content-Security-Policy", "sandbox")
			w.WriteHeader(http.StatusNotModified)
			return
		}
		full.Store(r, true)
		w.Header().Set("Cache-Control", "max-age=3")
		_, _ = w.Write(body)
	})
	s.join(witness(s.key))
	peers := s.crowd(3)
	for _, p := range peers {
		expect(t, p.get("/a"), body, "")
	}
	time.Sleep(3 * time.Second)
	moved := func() (n int64) {
		for _, p := range s.peers {
			n += p.Status().UploadedBytes
		}
		full.Range(func(any, any) bool { n++; return true })
		return n
	}
	before := moved()
	expect(t, peers[1].get("/a"), body, "fwd=stale; detail=revalidated")
	r := peers[2].get("/a")
	expect(t, r, body, "hit")
	swarmtest.Must(t, s.peers[0].Close()) // which waits for its hand-over
	if n := moved() - before; n != 0 || r.Header.Get("Content-Security-Policy") != "sandbox" {
		t.Errorf("%d bytes moved, and the header is %v", n, r.Header)
	}
}
