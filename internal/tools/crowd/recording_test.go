package crowd_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/crowd"
)

func realSite(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=600")
	switch r.URL.Path {
	case "/old":
		http.Redirect(w, r, "/news/", http.StatusMovedPermanently)
	case "/away":
		http.Redirect(w, r, "http://elsewhere.invalid/", http.StatusFound)
	case "/news/", "/login":
		if r.URL.Path == "/login" {
			w.Header().Set("Set-Cookie", "session=1")
		}
		fmt.Fprint(w, `<!doctype html><link rel="stylesheet" href="/a.css"><img src="/a.png"><img srcset="../a.png 1x, /big.png 2x">
			<img src="/missing.png"><img src="data:,"><script src="http://third.invalid/x.js"></script><a href="/other">`)
	case "/a.css":
		w.Header().Set("Content-Type", "text/css")
		fmt.Fprint(w, `@font-face { src: url("a.woff2"), url(a.ttf) }`, strings.Repeat(" ", 50_000))
	case "/a.png", "/a.woff2":
		_, _ = w.Write(swarmtest.Random(200_000))
	default:
		http.NotFound(w, r)
	}
}

func TestARealPageIsFetchedOnceWithWhatItLoads(t *testing.T) {
	origin := swarmtest.NewOrigin(t, false, realSite)
	cfg := small(crowd.Front)
	cfg.URL, cfg.Visits = origin.URL+"/old", 200
	r := run(t, cfg)
	origin.Expect(t, 6)
	notes, front := strings.Join(r.Notes(), "\n"), r.Variants[crowd.Front]
	if r.PageFiles != 4 || r.PageBytes < 400_000 || r.PageBytes > 402_000 || !front.Held || front.PeerBytesPerVisit < 250_000 {
		t.Errorf("a page of %d files and %d bytes gave %+v", r.PageFiles, r.PageBytes, front)
	}
	if !strings.Contains(notes, "1 file of other origins") || !strings.Contains(notes, "1 request that gave no whole file") {
		t.Errorf("the notes are:\n%s", notes)
	}
}

func TestAPageThatSetsACookieIsNotSharedAndTheResultSaysSo(t *testing.T) {
	cfg := small(crowd.Front)
	cfg.URL, cfg.Visits, cfg.Rate = swarmtest.NewOrigin(t, false, realSite).URL+"/login", 30, 2
	r := run(t, cfg)
	if front := r.Variants[crowd.Front]; front.PeerBytesPerVisit > 0 || front.Failed > 0 || !strings.Contains(strings.Join(r.Notes(), ""), "set-cookie") {
		t.Errorf("got %+v, and %q", front, r.Notes())
	}
}

func entry(page, url string, status int, contentType, content string) string {
	return fmt.Sprintf(`{"pageref": %q, "request": {"method": "GET", "url": %q}, "response": {"status": %d, "bodySize": -1,
		"headers": [{"name": ":status", "value": "200"}, {"name": "content-encoding", "value": "br"},
			{"name": "date", "value": "Tue, 01 Dec 2026 10:00:00 GMT"}, {"name": "expires", "value": "Tue, 01 Dec 2026 11:00:00 GMT"}],
		"content": {"mimeType": %q, %s}}}`, page, url, status, contentType, content)
}

func writeHAR(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "page.har")
	swarmtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestARecordingGivesItsFirstPageWithOrWithoutBodies(t *testing.T) {
	picture := base64.StdEncoding.EncodeToString(swarmtest.Random(100_000))
	for _, page := range []string{`"text": "<!doctype html><div id=app></div>"`, `"size": 30`} {
		cfg := small(crowd.Front)
		cfg.Visits = 200
		cfg.HAR = writeHAR(t, "\ufeff"+`{"log": {"entries": [`+strings.Join([]string{
			entry("1", "http://a.example/", 301, "text/html", `"size": 0`),
			entry("1", "https://a.example/", 200, "text/html", page),
			entry("1", "https://a.example/a.png", 200, "image/png", `"encoding": "base64", "text": "`+picture+`"`),
			entry("1", "https://a.example/a.png", 200, "image/png", `"size": 100000`),
			entry("1", "https://a.example/b.png?v=2", 200, "image/png", `"size": 300000`),
			entry("1", "https://ads.example/c.png", 200, "image/png", `"size": 900000`),
			entry("2", "https://a.example/d.png", 200, "image/png", `"size": 900000`),
		}, ",")+`]}}`)
		r := run(t, cfg)
		if front := r.Variants[crowd.Front]; r.PageFiles != 3 || r.PageBytes/1000 != 400 || !front.Held || front.PeerBytesPerVisit < 250_000 {
			t.Errorf("a page of %d files and %d bytes gave %+v", r.PageFiles, r.PageBytes, front)
		}
	}
}

func TestAPageThatCannotBeHadGetsAClearError(t *testing.T) {
	origin := swarmtest.NewOrigin(t, false, realSite)
	for want, change := range map[string]func(*crowd.Config){
		"gives 404":                             func(c *crowd.Config) { c.URL = origin.URL + "/missing" },
		"and no page":                           func(c *crowd.Config) { c.URL = origin.URL + "/a.css" },
		"redirects to http://elsewhere.invalid": func(c *crowd.Config) { c.URL = origin.URL + "/away" },
		"no such file":                          func(c *crowd.Config) { c.HAR = filepath.Join(t.TempDir(), "none") },
		"is no HAR":                             func(c *crowd.Config) { c.HAR = writeHAR(t, "<html>") },
		"no log.entries":                        func(c *crowd.Config) { c.HAR = writeHAR(t, "{}") },
		"with the cache disabled": func(c *crowd.Config) {
			page, frame := entry("1", "https://a.example/", 304, "text/html", `"size": 5`), entry("1", "https://a.example/ad", 200, "text/html", `"size": 5`)
			c.HAR = writeHAR(t, `{"log": {"entries": [`+page+","+frame+`]}}`)
		},
		"it has no page": func(c *crowd.Config) {
			c.HAR = writeHAR(t, `{"log": {"entries": [`+entry("1", "https://a.example/a.png", 200, "image/png", `"size": 5`)+`]}}`)
		},
	} {
		cfg := small(crowd.Plain)
		change(&cfg)
		if _, err := crowd.Run(t.Context(), cfg, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
