package main

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestInitKeepsASitesFolder(t *testing.T) {
	for path, folder := range map[string]string{"": "", "/": "", "/a/b/": "/a/b", "/a%20b/index.html": "/a%20b", "/a/page": ""} {
		t.Chdir(t.TempDir())
		got := invoke(t, "init", "--offline", "https://news.example"+path)
		if !strings.Contains(got.out, `data-site="`+folder+`/crowdcache.json" data-sw="`+folder+`/crowdcache-sw.js"`) {
			t.Errorf("%s gives %+v", path, got)
		}
		if warns := strings.Contains(got.err, "end the URL in a slash"); warns != (path == "/a/page") {
			t.Errorf("%s gives the note %q", path, got.err)
		}
		file, _ := os.ReadFile("crowdcache.json")
		site := swarmtest.Site(t, string(file))
		for _, name := range []string{"a.png", "live/1.ts", "v.m4s", "v.m3u8", "0/0/0.pbf", "map.pmtiles"} {
			if site.Route("https://news.example"+folder+"/"+name) == nil {
				t.Errorf("%s gives no route for %s", path, name)
			}
		}
		if coversAll := site.Route("https://news.example/other/a.png") != nil; coversAll != (folder == "") {
			t.Errorf("%s gives %s", path, file)
		}
	}
}

func TestInitNamesTheOriginThatASiteRedirectsTo(t *testing.T) {
	www := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		if r.URL.Path == "/broken" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	apex := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		targets := map[string]string{"/": www.URL + "/en/", "/blog/": www.URL + "/news/", "/a": www.URL + "/broken", "/old/": "/new/"}
		if to, moved := targets[r.URL.Path]; moved {
			http.Redirect(w, r, to, http.StatusMovedPermanently)
		}
	})
	t.Chdir(t.TempDir())
	for path, use := range map[string]string{"": "/", "/blog/": "/news/", "/a": "/"} {
		got := invoke(t, "init", apex.URL+path)
		written, _ := os.ReadDir(".")
		if got.code != exitFailure || !strings.Contains(got.err, "give "+www.URL+use+" as the URL") || len(written) > 0 {
			t.Errorf("%q gives %+v, and writes %v", path, got, written)
		}
	}
	for _, args := range [][]string{{apex.URL + "/old/"}, {apex.URL, "--offline"}} {
		if got := invoke(t, append([]string{"init", "--dir", t.TempDir()}, args...)...); got.code != 0 {
			t.Errorf("%v gives %+v", args, got)
		}
	}
}
