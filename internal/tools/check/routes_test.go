package check

import (
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

func TestProposedRoutesLoseNoFileAndKeepTheirPromise(t *testing.T) {
	fetched := entry{url: own + "/i/data", size: 1000}
	for name, c := range map[string]struct {
		routes string
		other  entry
		want   string
		share  float64
	}{
		"an image that varies": {
			imagesAt(own),
			entry{url: own + "/i/1", size: 3000, asked: asImage, answered: fields{"Vary": "Accept"}},
			`{"match": "https://a.test/i/*", "headers": ["accept"]}`, 100,
		},
		"a file that needs its route": {
			`{"match": "https://a.test/*.js", "cookies": ["a"]}`,
			entry{url: own + "/i/a.js", size: 3000, answered: fields{"Vary": "Cookie"}},
			`{"match": "https://a.test/i/data"}`, 100,
		},
		"a file that differs only in its query": {
			`{"match": "https://a.test/i/data?v=*", "cookies": ["a"]}`,
			entry{url: own + "/i/data?v=1", size: 3000, answered: fields{"Vary": "Cookie"}},
			"", 75,
		},
		"a file that is bypassed": {
			`{"match": "https://a.test/i/mine", "bypass": true}`,
			entry{url: own + "/i/mine", size: 3000},
			`{"match": "https://a.test/i/data"}`, 25,
		},
		"a file that is covered by the way": {
			imagesAt(own),
			entry{url: own + "/i/list", size: 3000, contentType: "application/json"},
			`{"match": "https://a.test/i/*"}`, 100,
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := record(t, home, fetched, c.other)
			before := v.Judge(siteOf(t, c.routes))
			proposed := strings.TrimSpace(sitefile.Lines(before.Routes))
			after := v.Judge(siteOf(t, strings.TrimPrefix(proposed+","+c.routes, ",")))
			if proposed != c.want || before.PercentWithRoutes != c.share || after.Percent != c.share {
				t.Errorf("%s promises %g%%, and gives %g%%", proposed, before.PercentWithRoutes, after.Percent)
			}
		})
	}
}

func TestAChangedRouteKeepsItsHeaders(t *testing.T) {
	v := record(t, home, entry{url: own + "/a.js", size: 1, answered: fields{"Vary": "Accept-Language"}})
	r := v.Judge(siteOf(t, `{"match": "https://a.test/*.js", "headers": ["x-app"]}`))
	if got := sitefile.Lines(r.Routes); !strings.Contains(got, `["accept-language", "x-app"]`) || r.PercentWithRoutes != 100 {
		t.Errorf("%s promises %g%%", got, r.PercentWithRoutes)
	}
}

func TestAdviceOnVaryFitsTheFilesRoute(t *testing.T) {
	s := siteOf(t, imagesAt(own)+`, {"match": "https://a.test/*.js"}`)
	const drop = "it varies on user-agent; have its origin drop that from Vary"
	for link, want := range map[string]string{
		own + "/a.png":         drop,
		own + "/a.js":          drop + `, or list it in the "headers" or "cookies" of the route https://a.test/*.js`,
		"https://b.test/a.png": drop + "; then add a route",
	} {
		v := record(t, home, entry{url: link, asked: asImage, answered: fields{"Vary": "Accept, Accept-Encoding, User-Agent"}})
		if got := v.Judge(s).Files[1].Advice; got != want {
			t.Errorf("%s gives %q", link, got)
		}
	}
}
