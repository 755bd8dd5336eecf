package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/check"
)

// A mashup is a site whose page has one file of each kind, in the current folder, where init writes.
type mashup struct {
	site, third *swarmtest.Origin

	mu          sync.Mutex
	tag, policy string
}

func newMashup(t *testing.T) *mashup {
	t.Chdir(t.TempDir())
	m := &mashup{}
	m.third = swarmtest.NewOrigin(t, false, serveMashupFile)
	m.site = swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		m.mu.Lock()
		defer m.mu.Unlock()
		switch {
		case strings.Contains(r.URL.Path, "crowdcache"):
			http.ServeFile(w, r, r.URL.Path[strings.LastIndex(r.URL.Path, "/")+1:])
		case r.URL.Path != "/":
			serveMashupFile(w, r)
		default:
			w.Header().Set("Content-Security-Policy", m.policy)
			fmt.Fprintf(w, `<!doctype html>%s<link rel=stylesheet href=/a.css><script src=/late.js></script>
				<img src=/img/1><img src=/vary.png><img src=/private.png><img src=/cookie.png><img src=/ageless.png><img src=/moved.png>
				<img src="data:,"><img src=%[2]s/3/1/1.png><video src=%[2]s/v/a.mp4></video>`, m.tag, m.third.URL)
			fmt.Fprintf(w, `<style>@font-face{src:url(%s/s/a.woff2)}</style>`, m.third.URL)
		}
	})
	return m
}

func (m *mashup) set(tag, policy string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tag, m.policy = tag, policy
}

func serveMashupFile(w http.ResponseWriter, r *http.Request) {
	h, body := w.Header(), strings.Repeat("x", 10_000)
	h.Set("Cache-Control", "max-age=300")
	h.Set("Content-Type", "image/png")
	switch r.URL.Path {
	case "/a.css":
		h.Set("Content-Type", "text/css")
		body = "p{background:url(back.png)}"
	case "/late.js":
		h.Set("Content-Type", "text/html")
	case "/vary.png", "/img/1":
		h.Set("Vary", "Accept")
	case "/private.png":
		h.Set("Cache-Control", "private")
	case "/cookie.png":
		h.Set("Set-Cookie", "a=b")
	case "/ageless.png":
		h.Del("Cache-Control")
	case "/moved.png":
		http.Redirect(w, r, "/back.png", http.StatusMovedPermanently)
		return
	case "/3/1/1.png":
		if r.Referer() == "" {
			w.WriteHeader(http.StatusForbidden)
		}
	case "/s/a.woff2":
		h.Set("Content-Type", "font/woff2")
		h.Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
	}
	_, _ = io.WriteString(w, body)
}

func checkJSON(t *testing.T, args ...string) (report check.Report, code int) {
	got := invoke(t, append([]string{"check", "--json"}, args...)...)
	if err := json.Unmarshal([]byte(got.out), &report); err != nil {
		t.Fatalf("%v in %+v", err, got)
	}
	return report, got.code
}

func expectReasons(t *testing.T, report check.Report, want map[string]string) {
	t.Helper()
	if len(report.Files) != len(want) {
		t.Errorf("got %+v", report.Files)
	}
	for _, f := range report.Files {
		reason, known := want["/"+strings.SplitN(f.URL, "/", 4)[3]]
		if !known || string(f.Reason) != reason || f.Shared != (reason == "") || f.Shared != (f.Advice == "") {
			t.Errorf("got %+v, want %q", f, reason)
		}
	}
}

func TestCheckSaysWhyAFileIsNotSharedAndInitAddsTheRoutes(t *testing.T) {
	m := newMashup(t)
	want := map[string]string{
		"/": "no-lifetime", "/a.css": "", "/back.png": "", "/late.js": "content-type", "/img/1": "", "/vary.png": "",
		"/private.png": "private", "/cookie.png": "set-cookie", "/ageless.png": "no-lifetime", "/moved.png": "redirect",
		"/3/1/1.png": "no-route", "/v/a.mp4": "opaque-media", "/s/a.woff2": "no-route",
	}
	invoke(t, "init", m.site.URL, "--offline", "--dir", "usual")
	before, code := checkJSON(t, m.site.URL, "--site", "usual/crowdcache.json")
	expectReasons(t, before, want)
	if code != exitFailure || before.Setup[0].What != "tag" || before.Setup[0].OK || len(before.Routes) != 2 {
		t.Errorf("with no tag it ends with %d, %+v and %+v", code, before.Setup, before.Routes)
	}

	invoke(t, "init", m.site.URL)
	for _, path := range []string{"/3/1/1.png", "/s/a.woff2"} {
		want[path] = ""
	}
	after, _ := checkJSON(t, m.site.URL, "--site", "crowdcache.json")
	expectReasons(t, after, want)
	if after.Percent != before.PercentWithRoutes || after.Percent <= before.Percent || len(after.Routes) > 0 {
		t.Errorf("it foretold %g%%, and went from %g%% to %g%%", before.PercentWithRoutes, before.Percent, after.Percent)
	}
}

// runNode runs a node for the site file in the current folder, until the test ends.
func runNode(t *testing.T, address string) {
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		args := "peer --site crowdcache.json --key site.key --data node --listen /ip4/127.0.0.1/tcp/0 --web " + address
		run(ctx, strings.Fields(args), console{out: io.Discard, err: io.Discard})
	})
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
}

func TestCheckFindsEachFaultOfASetUp(t *testing.T) {
	m := newMashup(t)
	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	swarmtest.Must(t, err)
	address := free.Addr().String()
	swarmtest.Must(t, free.Close())
	node := "http://" + address
	printed := invoke(t, "init", m.site.URL, "--node", node).out
	tag := printed[strings.Index(printed, "<script") : strings.Index(printed, "</script>")+len("</script>")]
	faults := func() string {
		report, code := checkJSON(t, m.site.URL)
		var found []string
		for _, finding := range report.Setup {
			if !finding.OK {
				found = append(found, finding.What+": "+finding.Problem)
			}
		}
		if (code == 0) != (len(found) == 0) {
			t.Errorf("the exit code is %d, with %v", code, found)
		}
		return strings.Join(found, "\n")
	}

	m.set(tag, "")
	if got := faults(); !strings.HasPrefix(got, "node "+node) {
		t.Errorf("with no node: %s", got)
	}
	runNode(t, address)
	swarmtest.Eventually(t, "all is well", func() bool { return faults() == "" })
	if got := invoke(t, "check", m.site.URL, "--min-share", "99"); got.code != exitFailure || !strings.Contains(got.out, "ok    STUN at") {
		t.Errorf("got %+v", got)
	}

	for _, c := range []struct{ tag, policy, want string }{
		{tag: tag, policy: "default-src 'self' " + node + " ws://" + address + " " + m.third.URL},
		{tag: tag, policy: "default-src 'self' " + node + " ws://" + address, want: "add " + m.third.URL + " to default-src"},
		{tag: tag, policy: "default-src 'self' " + node, want: "add ws://" + address + " to default-src"},
		{tag: tag, policy: "script-src 'self'", want: "add " + node + " to script-src"},
		{tag: tag, policy: "worker-src 'none'", want: "to worker-src"},
		{tag: tag, policy: "require-trusted-types-for 'script'; trusted-types app", want: "crowdcache to trusted-types"},
		{tag: strings.Replace(tag, `type="module"`, "", 1), want: `tag: add type="module"`},
		{tag: strings.Replace(tag, `data-sw="`, `data-sw="/js`, 1), want: "service worker: it covers only"},
		{tag: strings.Replace(tag, "crowdcache.json", "crowdcache2.json", 1), want: "gives the status 404"},
	} {
		m.set(c.tag, c.policy)
		if got := faults(); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v gives %q", c, got)
		}
	}

	m.set(tag, "")
	file, _ := os.ReadFile("crowdcache.json")
	swarmtest.Must(t, os.WriteFile("crowdcache.json", []byte(strings.Replace(string(file), "*.webm", "*.mkv", 1)), 0o600))
	if got := faults(); !strings.HasPrefix(got, "site file at "+node) {
		t.Errorf("with another site file: %s", got)
	}
}

func TestCheckReadsARecording(t *testing.T) {
	entry := func(url string, status int, contentType, asked, answered string) string {
		return fmt.Sprintf(`{"request": {"method": "GET", "url": %q, "headers": [%s]}, "response": {"status": %d,
			"headers": [{"name": "cache-control", "value": "max-age=60"}%s], "content": {"size": 1000, "mimeType": %q}}}`,
			url, asked, status, answered, contentType)
	}
	const origin = `{"name": "Origin", "value": "https://a.test"}`
	har := writeFile(t, "a.har", `{"log": {"entries": [`+strings.Join([]string{
		entry("https://a.test/", 200, "text/html", "", ""),
		entry("https://a.test/map.pmtiles", 206, "", `{"name": "Range", "value": "bytes=0-999"}`, ""),
		entry("https://a.test/map.pmtiles", 206, "", `{"name": "Range", "value": "bytes=1000-1999"}`, ""),
		entry("https://a.test/me", 200, "application/json", `{"name": "Authorization", "value": "x"}`, ""),
		entry("https://a.test/old.png", 304, "image/png", "", ""),
		entry("https://api.test/v1/list", 200, "application/json", origin, `, {"name": "access-control-allow-origin", "value": "*"}`),
	}, ",")+`]}}`)
	site := writeFile(t, "site.json", `{"site": "a.test", "routes": [{"match": "https://a.test/*"}]}`)
	report, code := checkJSON(t, har, "--site", site, "--min-share", "50")
	expectReasons(t, report, map[string]string{"/": "", "/map.pmtiles": "", "/me": "authorization", "/old.png": "failed", "/v1/list": "no-route"})
	if code != 0 || report.Percent != 50 || len(report.Routes) != 1 || report.Routes[0].Match != "https://api.test/v1/*" {
		t.Errorf("got %d and %+v", code, report)
	}

	for text, want := range map[string]string{"{": "is no HAR", `{"log": {"entries": [{}]}}`: "has no page"} {
		if got := invoke(t, "check", writeFile(t, "bad.har", text)); got.code != exitFailure || !strings.Contains(got.err, want) {
			t.Errorf("%s gives %+v", text, got)
		}
	}
}
