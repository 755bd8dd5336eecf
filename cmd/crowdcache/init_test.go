package main

import (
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
