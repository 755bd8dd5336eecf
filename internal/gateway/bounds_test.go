package gateway

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// secretLinks returns a maker of queries that differ in their keys, and whose URL may hold a secret.
func secretLinks(t *testing.T) func(n int) *policy.Query {
	s := swarmtest.Site(t, `{"site": "a", "routes": [{"match": "https://a.example/*"}]}`)
	q, reason := policy.Match(s, &policy.Request{Method: "GET", URL: "https://a.example/login?token=a"})
	if reason != "" {
		t.Fatal(reason)
	}
	return func(n int) *policy.Query {
		numbered := *q
		numbered.Key = digest.Key{byte(n), byte(n >> 8), byte(n >> 16)}
		return &numbered
	}
}

func TestTheLast65536URLsAreRemembered(t *testing.T) {
	seen, link := newSeenLinks(), secretLinks(t)
	for n := range 65_536 {
		seen.reasonToPass(link(n))
	}
	if reason := seen.reasonToPass(link(0)); reason != "" {
		t.Errorf("the first of 65,536 passes as %q", reason)
	}
	seen.reasonToPass(link(65_536))
	if reason := seen.reasonToPass(link(1)); reason != policy.FirstRequest {
		t.Errorf("after one more, the least recently used passes as %q", reason)
	}
}

func TestAURLIsRememberedForADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seen, link := newSeenLinks(), secretLinks(t)
		requested, personal := link(0), link(1)
		seen.reasonToPass(requested)
		seen.note(personal, &http.Response{StatusCode: 200, Header: http.Header{"Cache-Control": {"private"}}})

		time.Sleep(24*time.Hour - time.Second)
		if a, b := seen.reasonToPass(requested), seen.reasonToPass(personal); a != "" || b != policy.Private {
			t.Errorf("within the day they pass as %q and %q", a, b)
		}
		time.Sleep(time.Second)
		if a, b := seen.reasonToPass(requested), seen.reasonToPass(personal); a != policy.FirstRequest || b != policy.FirstRequest {
			t.Errorf("after the day they pass as %q and %q", a, b)
		}
	})
}
