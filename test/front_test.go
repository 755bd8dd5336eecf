package test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const publicURL = "https://www.example.test"

// A front stands before an app, with the shipped waits.
type front struct {
	*peer
	app *swarmtest.Origin
	url string // where it listens
}

func newFront(t *testing.T, route string, app http.HandlerFunc, options ...func(*crowdcache.Front)) *front {
	s := newSwarm(t, signed, app)
	var err error
	s.site, err = crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "a", "keys": [%q], "consent": "ask", "routes": [{"match": "%s/*" %s}]}`,
		crowdcache.PublicKey(s.key), publicURL, route))
	swarmtest.Must(t, err)
	cfg := &crowdcache.Front{URL: publicURL, Upstream: s.origin.URL, Inject: true}
	for _, option := range options {
		option(cfg)
	}
	p := s.start(witness(s.key), func(c *crowdcache.Config) { c.Front, c.Web = cfg, new(crowdcache.Web) })
	server := httptest.NewServer(p.FrontHandler())
	t.Cleanup(server.Close)
	return &front{peer: p, app: s.origin, url: server.URL}
}

func (f *front) do(method, path string, headers ...string) reply {
	return send(f.s.t, direct(), method, f.url+path, "", headers...)
}

// stored gets a path until the front has a copy.
func (f *front) stored(path string, headers ...string) (r reply) {
	swarmtest.Eventually(f.s.t, "the front has a copy", func() bool {
		r = f.do("GET", path, headers...)
		return strings.HasPrefix(r.status(), "hit")
	})
	return r
}

func echoForwarded(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", strings.TrimPrefix(r.URL.Path, "/"))
	h := r.Header
	fmt.Fprintf(w, "%s://%s %s [%s] [%s]", h.Get("X-Forwarded-Proto"), r.Host, h.Get("X-Forwarded-Host"),
		h.Get("X-Forwarded-For"), h.Get("Forwarded")+h.Get("X-Forwarded-Port")+h.Get("X_forwarded_for"))
}

func TestTheAppSeesItsPublicNameAndTheClientOfWhatIsNotShared(t *testing.T) {
	const seen = "https://www.example.test www.example.test "
	lies := []string{
		"X-Forwarded-For", "198.51.100.1, 203.0.113.9, 10.1.1.1", "X-Forwarded-Proto", "ftp", "X-Forwarded-Host", "evil.test",
		"X-Forwarded-Port", "1", "Forwarded", "for=evil", "X_Forwarded_For", "evil",
	}
	f := newFront(t, "", echoForwarded)
	expect(t, f.do("POST", "/private", lies...), seen+"[127.0.0.1] []", "fwd=method")
	expect(t, f.do("GET", "/private", lies...), seen+"[127.0.0.1] []", "fwd=bypass")
	expect(t, f.do("GET", "/private"), seen+"[127.0.0.1] []", "fwd=bypass")
	expect(t, f.stored("/max-age=60", lies...), seen+"[192.0.2.0] []", "hit")

	f = newFront(t, "", echoForwarded, func(c *crowdcache.Front) {
		c.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32"), netip.MustParsePrefix("10.0.0.0/8")}
	})
	expect(t, f.do("GET", "/private", lies...), seen+"[203.0.113.9] [1]", "fwd=bypass")
	expect(t, f.do("GET", "/private", "X-Forwarded-For", "203.0.113.9, unknown"), seen+"[127.0.0.1] []", "fwd=bypass")
}

func TestRedirectsAndCookiesPassTheFront(t *testing.T) {
	var f *front
	f = newFront(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Set-Cookie"] = []string{"a=1; HttpOnly", "b=2"}
		w.Header().Set("Location", strings.Replace(r.Header.Get("To"), "APP", f.app.URL, 1))
		w.WriteHeader(http.StatusFound)
	})
	for to, want := range map[string]string{"APP/a%2Fb?c#d": publicURL + "/a%2Fb?c#d", "/a": "/a", "https://b.test/": "https://b.test/"} {
		r := f.do("POST", "/", "To", to)
		if r.StatusCode != http.StatusFound || r.Header.Get("Location") != want || len(r.Header["Set-Cookie"]) != 2 {
			t.Errorf("%s: got %d with %v", to, r.StatusCode, r.Header)
		}
	}
}

func TestAWebSocketPassesTheFront(t *testing.T) {
	f := newFront(t, "", func(w http.ResponseWriter, r *http.Request) {
		if ws, err := websocket.Accept(w, r, nil); err == nil {
			kind, message, _ := ws.Read(r.Context())
			_ = ws.Write(r.Context(), kind, append(message, " "+r.Host...))
			_ = ws.CloseNow()
		}
	})
	ws, _, err := websocket.Dial(t.Context(), f.url+"/ws", &websocket.DialOptions{HTTPClient: &http.Client{Transport: direct()}}) //nolint:bodyclose // Dial does.
	swarmtest.Must(t, err)
	defer ws.CloseNow() //nolint:errcheck // The test is over.
	swarmtest.Must(t, ws.Write(t.Context(), websocket.MessageText, []byte("hello")))
	if _, got, err := ws.Read(t.Context()); err != nil || string(got) != "hello www.example.test" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAnAppMayAnswerWhileAnUploadIsStillComing(t *testing.T) {
	f := newFront(t, "", func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		w.Header().Set("Content-Type", "text/plain")
		for lines := bufio.NewScanner(r.Body); lines.Scan(); _ = control.Flush() {
			fmt.Fprintln(w, "got", lines.Text())
		}
	})
	conn, err := net.Dial("tcp", strings.TrimPrefix(f.url, "http://"))
	swarmtest.Must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\nContent-Length: 4\r\n\r\n1\n")
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	swarmtest.Must(t, err)
	defer resp.Body.Close()
	plain, err := gzip.NewReader(resp.Body)
	swarmtest.Must(t, err)
	lines := bufio.NewReader(plain)
	first, _ := lines.ReadString('\n')
	fmt.Fprint(conn, "2\n")
	if rest, err := io.ReadAll(lines); first != "got 1\n" || string(rest) != "got 2\n" || err != nil {
		t.Errorf("got %q and %q, %v", first, rest, err)
	}
}

func TestARequestThatComesBackToItsGatewayGets508(t *testing.T) {
	for _, inFront := range []bool{false, true} {
		s := newSwarm(t, signed, nil)
		server := httptest.NewUnstartedServer(nil)
		itself := &url.URL{Scheme: "http", Host: server.Listener.Addr().String()}
		origin, front := itself.String(), &crowdcache.Front{URL: publicURL, Upstream: itself.String()}
		if inFront {
			origin = publicURL
		} else {
			front = nil
		}
		site, err := crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "a", "routes": [{"match": "%s/shared"}]}`, origin))
		swarmtest.Must(t, err)
		p := s.start(onSite(site), func(c *crowdcache.Config) { c.Front, c.Origin = front, nil })
		server.Config.Handler = p.FrontHandler()
		if !inFront {
			server.Config.Handler = p.Handler(itself)
		}
		server.Start()
		t.Cleanup(server.Close)
		for _, path := range []string{"/shared", "/other"} {
			if r := send(t, direct(), "GET", server.URL+path, ""); r.StatusCode != http.StatusLoopDetected {
				t.Errorf("%s: got %d, %v", path, r.StatusCode, r.err)
			}
		}
	}
}

func TestTextReachesClientsCompressed(t *testing.T) {
	text := strings.Repeat("a line of a style sheet\n", 20_000)
	f := newFront(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/css")
		w.Header().Set("ETag", `"1"`)
		w.Header().Set("Cache-Control", r.URL.Path[1:])
		_, _ = io.WriteString(w, text)
	})
	takesGzip := []string{"Accept-Encoding", "gzip"}
	for _, r := range []reply{f.do("GET", "/private", takesGzip...), f.do("GET", "/max-age=60", takesGzip...), f.stored("/max-age=60", takesGzip...)} {
		plain, err := gzip.NewReader(bytes.NewReader(r.body))
		swarmtest.Must(t, err)
		got, err := io.ReadAll(plain)
		if err != nil || string(got) != text || len(r.body) > len(text)/50 || r.Header.Get("Etag") != `W/"1"` || r.Header.Get("Vary") != "Accept-Encoding" {
			t.Errorf("got %d bytes with %v, %v", len(r.body), r.Header, err)
		}
	}
	expect(t, f.do("GET", "/max-age=60"), text, "hit")
	expect(t, f.do("GET", "/max-age=60", "Accept-Encoding", "gzip", "Range", "bytes=2-5"), "line", "hit")
	expect(t, f.do("GET", "/max-age=60", "Accept-Encoding", "gzip", "If-None-Match", `W/"1"`), "", "hit")
}

func greet(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Vary", "Cookie")
	fmt.Fprintf(w, "hello [%s]", r.Header.Get("Cookie"))
}

func TestMembersAndStrangersNeverGetEachOthersPages(t *testing.T) {
	f := newFront(t, `, "pageMaxAge": 30, "bypassCookies": ["*"], "ignoreCookies": ["_ga*"]`, greet)
	isStranger := func(headers ...string) bool {
		return f.do("OPTIONS", "/", append(headers, "Crowdcache-Probe", "1")...).Header.Get("Crowdcache-Probe") == "stranger"
	}
	expect(t, f.do("GET", "/", "Cookie", "id=1"), "hello [id=1]", "fwd=bypass; detail=cookie")
	expect(t, f.stored("/", "Cookie", "_ga=1"), "hello []", "hit")
	for _, cookie := range []string{"id=1", "_ga=1; id=1", "_ga=1;id=1", "nameless", "x_ga=1", "_GA=1"} {
		expect(t, f.do("GET", "/", "Cookie", cookie), "hello ["+cookie+"]", "fwd=bypass; detail=cookie")
		if isStranger("Cookie", cookie) {
			t.Errorf("the probe takes %q for a stranger's", cookie)
		}
	}
	expect(t, f.do("GET", "/", "Cookie", "_ga=1", "Cookie", "id=1"), "hello [_ga=1]", "fwd=bypass; detail=cookie")
	expect(t, f.do("GET", "/", "Cookie", "_ga=2; _ga_X=3"), "hello []", "hit")

	for _, field := range [][]string{
		{"Remote-User", "ann"}, {"X-Api-Key", "a"}, {"HX-Request", "true"}, {"X-Requested-With", "XMLHttpRequest"}, {"Accept", "application/json"},
	} {
		f.stored("/", "X-Request-Id", "1", "X-Requested-With", "an.app", "Sec-Fetch-User", "?1")
		expect(t, f.do("GET", "/", field...), "hello []", "fwd=")
	}

	before := len(f.app.Seen())
	if !isStranger() || !isStranger("Cookie", "_ga=1") || isStranger("Authorization", "Basic YTpi") {
		t.Error("the probe is wrong")
	}
	f.app.Expect(t, before)
}

func TestALinkThatWorksOnceReachesTheAppOnce(t *testing.T) {
	for link, destination := range map[string]string{"/login?token=a": "document", "/confirm/k3Jd9x/": "image", "/poll": "empty"} {
		var uses atomic.Int64
		f := newFront(t, `, "pageMaxAge": 30`, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Set-Cookie", "id=1")
			fmt.Fprint(w, "use ", uses.Add(1))
		})
		expect(t, f.do("GET", link, "Sec-Fetch-Dest", destination), "use 1", "fwd=bypass; detail=first-request")
		expect(t, f.do("GET", link, "Sec-Fetch-Dest", destination), "use 2", "fwd=bypass; detail=set-cookie")
	}
	f := newFront(t, `, "pageMaxAge": 30`, greet)
	f.stored("/?p=1")
	f.app.Expect(t, 2)
}

func TestOnlyPagesAndTheirPartsGetALifetimeThatTheyDoNotState(t *testing.T) {
	f := newFront(t, `, "pageMaxAge": 30`, func(w http.ResponseWriter, r *http.Request) {
		name, value, _ := strings.Cut(r.URL.Query().Get("with"), ":")
		w.Header().Set("Content-Type", r.URL.Path[1:])
		if name != "" {
			w.Header().Set(name, value)
		}
	})
	const old = "Last-Modified:Mon, 01 Jan 2001 00:00:00 GMT"
	for _, c := range []struct {
		contentType, with string
		seconds           int
	}{
		{"text/html", "", 30}, {"text/html", old, 30}, {"text/html", "Cache-Control:max-age=5", 5},
		{"image/png", "", 30}, {"image/png", old, 86400},
		{"application/json", "", 0}, {"text/html", "Cache-Control:no-cache", 0},
		{"text/html", "Content-Security-Policy:script-src 'nonce-a'", 0},
	} {
		path := "/" + c.contentType + "?with=" + url.QueryEscape(c.with)
		f.do("GET", path)
		f.do("GET", path)
		freshFor := func(seconds int) bool {
			return strings.HasPrefix(f.do("GET", path, "Cache-Control", fmt.Sprint("min-fresh=", seconds)).status(), "hit")
		}
		if freshFor(max(c.seconds-4, 0)) != (c.seconds > 0) || freshFor(c.seconds+1) {
			t.Errorf("%s with %q does not last %d s", c.contentType, c.with, c.seconds)
		}
	}
}

func TestTheCopyThatAWitnessSignsHasTheTag(t *testing.T) {
	f := newFront(t, `, "pageMaxAge": 30`, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><p>news") })
	page := f.stored("/").body
	f.s.peers = append(f.s.peers, f.peer)
	expect(t, send(t, f.s.join().Transport(), "GET", publicURL+"/", ""), page, "hit")
	siteFile := regexp.MustCompile(`data-site="` + publicURL + `(.*?)"`).FindSubmatch(page)
	if siteFile == nil || !bytes.Contains(f.do("GET", string(siteFile[1])).body, []byte(`"pageMaxAge": 30`)) {
		t.Errorf("the page is %s", page)
	}
	f.app.Expect(t, 1)
}

func TestASurgeStartsAsTheLinkFillsAndTheOwnerCanEndIt(t *testing.T) {
	f := newFront(t, "", swarmtest.Static(swarmtest.Random(100_000)), func(c *crowdcache.Front) { c.Uplink = 100_000 })
	if status := f.Status().Front; status.Surge || status.SurgeMode != "auto" {
		t.Fatalf("it starts with %+v", status)
	}
	swarmtest.Eventually(t, "there is a surge", func() bool {
		f.do("GET", "/")
		return f.Status().Front.Surge
	})

	admin := httptest.NewServer(f.AdminHandler())
	defer admin.Close()
	post := func(mode, from string) int {
		return send(t, direct(), "POST", admin.URL+"/surge", "mode="+mode, "Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", from).StatusCode
	}
	if post("never", "cross-site") != http.StatusForbidden || post("sometimes", "same-origin") != http.StatusBadRequest || !f.Status().Front.Surge {
		t.Error("another site, or a wrong mode, was taken")
	}
	if post("never", "same-origin") != http.StatusSeeOther || f.Status().Front.Surge {
		t.Errorf("the owner was not: %+v", f.Status().Front)
	}
}

func TestInASurgeAReloadSparesTheApp(t *testing.T) {
	for mode, want := range map[string]string{"never": "fwd=request", "always": "hit"} {
		f := newFront(t, "", swarmtest.Static([]byte("a")), func(c *crowdcache.Front) { c.Surge = mode })
		f.stored("/")
		expect(t, f.do("GET", "/", "Cache-Control", "max-age=0"), "a", want)
	}
}

func TestTheAccessLogHasALineForEachRequest(t *testing.T) {
	log := new(logBuffer)
	f := newFront(t, "", http.NotFound, func(c *crowdcache.Front) { c.AccessLog = log })
	f.do("POST", "/a?b", "User-Agent", `an "agent"`)
	want := regexp.MustCompile(`^127\.0\.0\.1 - - \[\d\d/\w+/\d+:[\d:]+ [-+]\d+\] "POST /a\?b HTTP/1.1" 404 19 "-" "an \\"agent\\"" ` +
		`"crowdcache; fwd=method; detail=method" \d\.\d+\n$`)
	swarmtest.Eventually(t, "the line is written", func() bool { return log.String() != "" })
	if !want.MatchString(log.String()) {
		t.Errorf("got %s", log)
	}
}

// The front sends a hit again, as it is, for a moment.
func TestAHitThatIsRepeatedGoesOnlyToThoseWhomItSuits(t *testing.T) {
	var version atomic.Int64
	f := newFront(t, `, "maxAge": 60, "bypassCookies": ["id"]`, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			version.Add(1)
		}
		w.Header().Set("ETag", `"a"`)
		w.Header().Set("Vary", r.URL.Path[1:])
		fmt.Fprintf(w, "%d%s%s", version.Load(), r.Header.Get("Cookie"), r.Header.Get("Accept-Language"))
	})
	repeated := func(path string) {
		f.stored(path)
		f.stored(path)
	}
	for _, c := range []struct{ path, name, value, body, status string }{
		{"/", "Cookie", "other=1", "0", "hit"},
		{"/", "Cookie", "id=1", "0id=1", "fwd=bypass"},
		{"/", "Authorization", "a", "0", "fwd=bypass"},
		{"/", "If-None-Match", `"a"`, "", "hit"},
		{"/", "Range", "bytes=5-", "", "hit"},
		{"/", "Cache-Control", "no-store", "0", "fwd=bypass"},
		{"/accept-language", "Accept-Language", "fr", "0fr", "fwd=vary-miss"},
	} {
		repeated(c.path)
		expect(t, f.do("GET", c.path, c.name, c.value), c.body, c.status)
		expect(t, f.do("GET", c.path), "0", "hit")
	}

	repeated("/")
	f.do("POST", "/")
	expect(t, f.do("GET", "/"), "1", "fwd=stale")
	repeated("/")
	version.Add(1)
	swarmtest.Must(t, f.Purge(t.Context(), publicURL+"/"))
	expect(t, f.do("GET", "/"), "2", "fwd=stale")
}

func TestAPageThatStopsBeingPersonalIsSharedAgain(t *testing.T) {
	var public atomic.Bool
	f := newFront(t, `, "pageMaxAge": 30`, func(w http.ResponseWriter, r *http.Request) {
		if !public.Load() {
			w.Header().Set("Cache-Control", "private")
		}
		greet(w, r)
	})
	expect(t, f.do("GET", "/?a"), "hello []", "fwd=bypass")
	public.Store(true)
	f.stored("/?a")
}

func TestAnAPIKeepsItsStrongETagAndAPageIsNeverSentInUntaggedParts(t *testing.T) {
	text := "<!doctype html><p>" + strings.Repeat("text ", 100)
	f := newFront(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", r.URL.Path[1:])
		w.Header().Set("Cache-Control", "private")
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(text))
	})
	if r := f.do("GET", "/application/json", "Accept-Encoding", "gzip"); r.Header.Get("Etag") != `"1"` || string(r.body) != text {
		t.Errorf("got %v", r.Header)
	}
	if r := f.do("GET", "/text/html", "Range", "bytes=100-"); r.StatusCode != http.StatusOK || !bytes.Contains(r.body, []byte("<script")) {
		t.Errorf("got %d with %.50s", r.StatusCode, r.body)
	}
}
