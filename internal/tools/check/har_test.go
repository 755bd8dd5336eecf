package check

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

const own = "https://a.test"

type fields = map[string]string

// An entry is one of a HAR. Unless it says otherwise, it is a 200 with a lifetime.
type entry struct {
	url, contentType       string
	status, size, bodySize int
	asked, answered        fields
}

var (
	home    = entry{url: own + "/", contentType: "text/html"}
	asImage = fields{"Accept": policy.ImageAccept}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listOf(sets ...fields) (list []fields) {
	for _, set := range sets {
		for name, value := range set {
			list = append(list, fields{"name": name, "value": value})
		}
	}
	return list
}

func writeHAR(t *testing.T, entries ...entry) string {
	type object = map[string]any
	var list []object
	for _, e := range entries {
		list = append(list, object{
			"request": object{"method": "GET", "url": e.url, "headers": listOf(e.asked)},
			"response": object{
				"status":   max(e.status, http.StatusOK),
				"headers":  listOf(e.answered, fields{"Cache-Control": "max-age=60"}),
				"content":  object{"size": e.size, "mimeType": e.contentType},
				"bodySize": e.bodySize,
			},
		})
	}
	text, err := json.Marshal(object{"log": object{"entries": list}})
	must(t, err)
	name := filepath.Join(t.TempDir(), "a.har")
	must(t, os.WriteFile(name, text, 0o600))
	return name
}

func record(t *testing.T, entries ...entry) *Visit {
	v, err := ReadHAR(writeHAR(t, entries...))
	must(t, err)
	return v
}

// siteOf returns a site with these routes, as they stand in its file.
func siteOf(t *testing.T, routes string) *site.Site {
	s, err := site.Parse("", []byte(`{"site": "a.test", "routes": [`+routes+`]}`), nil)
	must(t, err)
	return s
}

func imagesAt(origin string) string {
	return sitefile.Lines([]sitefile.Route{{Match: origin + "/*", Images: true}})
}

func TestARecordingsAcceptDecidesWhatIsAnImage(t *testing.T) {
	v := record(t, home,
		entry{url: own + "/i/1", contentType: "application/octet-stream", asked: asImage},
		entry{url: own + "/t/1", contentType: "image/png", asked: fields{"Accept": "*/*"}},
		entry{url: own + "/t/1.png", asked: fields{"Accept": "image/avif"}, answered: fields{"Vary": "Accept"}})
	files := v.Judge(siteOf(t, imagesAt(own))).Files
	if !files[1].Shared || files[2].Reason != policy.NoRoute || !files[3].Shared {
		t.Errorf("got %+v", files)
	}
}

func TestNoOtherHTMLStandsInForARecordingsPage(t *testing.T) {
	frame := entry{url: "https://b.test/embed", contentType: "text/html"}
	cached := entry{url: home.url, contentType: "text/html", status: 304}
	for _, c := range []struct {
		first entry
		want  string
	}{
		{cached, "with the cache disabled"},
		{entry{url: home.url, status: 304, asked: fields{"Accept": "text/html"}}, "with the cache disabled"},
		{entry{url: home.url, contentType: "text/html", status: 500}, "the status 500"},
	} {
		_, err := ReadHAR(writeHAR(t, c.first, frame))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v gives %v", c.first, err)
		}
	}

	moved := entry{url: "http://a.test/", contentType: "text/html", status: 301, answered: fields{"Location": home.url}}
	icon := entry{url: own + "/favicon.ico", contentType: "text/html", status: 404, asked: asImage}
	if v := record(t, icon, moved, cached, frame, home); v.url.String() != home.url {
		t.Errorf("the page is %s", v.url)
	}
}

func TestARecordedSizeIsTheDecodedBodys(t *testing.T) {
	for _, c := range []struct {
		entry entry
		want  int64
	}{
		{entry{size: 50, bodySize: 450}, 50},
		{entry{size: 9000, bodySize: -1}, 9000},
		{entry{size: 90_000, bodySize: 90_300, status: 301, answered: fields{"Location": "/b"}}, 0},
		{entry{bodySize: 400, status: 204}, 0},
		{entry{bodySize: 400, answered: fields{"Content-Length": "0"}}, 0},
		{entry{size: -1, bodySize: 400}, 400},
	} {
		c.entry.url = own + "/a"
		if got := record(t, home, c.entry).files[1].size; got != c.want {
			t.Errorf("%+v gives %d", c.entry, got)
		}
	}
}
