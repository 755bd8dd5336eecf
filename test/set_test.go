package test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// newSet starts fronts that have one URL and one key.
func newSet(t *testing.T, size int, app http.HandlerFunc) (fronts []*front) {
	s := newSwarm(t, signed, app)
	var err error
	s.site, err = crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "a", "keys": [%q], "waitMs": 20000, "routes": [{"match": "%s/*"}]}`,
		crowdcache.PublicKey(s.key), publicURL))
	swarmtest.Must(t, err)
	for range size {
		p := s.join(witness(s.key), func(c *crowdcache.Config) { c.Front = &crowdcache.Front{URL: publicURL, Upstream: s.origin.URL} })
		server := httptest.NewServer(p.FrontHandler())
		t.Cleanup(server.Close)
		fronts = append(fronts, &front{peer: p, app: s.origin, url: server.URL})
	}
	return fronts
}

func TestAWriteThroughOneFrontReachesTheOthers(t *testing.T) {
	app := new(pages)
	fronts := newSet(t, 3, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "POST" {
			app.Store("/post", "with a comment")
			http.Redirect(w, r, "/post", http.StatusSeeOther)
			return
		}
		app.ServeHTTP(w, r)
	})
	for _, path := range []string{"/post", "/other"} {
		fronts[0].stored(path)
		fronts[1].stored(path)
	}
	await := func(body string) {
		for _, f := range fronts[:2] {
			swarmtest.Eventually(t, "the edit is there", func() bool { return string(f.do("GET", "/post").body) == body })
		}
	}

	// The third has no copy of its own.
	send(t, direct(), "PUT", fronts[2].url+"/post", "edited")
	await("edited")
	fronts[0].stored("/post")
	send(t, direct(), "POST", fronts[0].url+"/comments", "")
	await("with a comment")
	expect(t, fronts[1].do("GET", "/other"), "0", "hit")
}

func TestANodeIsReadyFromWhenItHasFoundItsSetUntilItDrains(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("body")))
	first := httptest.NewServer(s.start().AdminHandler())
	defer first.Close()
	p := s.start(func(c *crowdcache.Config) {
		c.Discover, c.Web = []string{first.Listener.Addr().String()}, new(crowdcache.Web)
	})
	status := func(handler http.Handler, path string) int {
		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequest("GET", path, nil))
		return recorder.Code
	}
	admin, web := p.AdminHandler(), p.WebHandler()
	swarmtest.Eventually(t, "it is ready", func() bool { return status(admin, "/readyz") == 200 && status(web, "/readyz") == 200 })
	swarmtest.Eventually(t, "it has found the other", func() bool { return p.Status().RoutingTable == 1 })

	ctx, cancel := context.WithCancel(t.Context())
	var draining sync.WaitGroup
	draining.Go(func() { p.Drain(ctx, time.Hour) })
	swarmtest.Eventually(t, "it is no longer ready", func() bool { return status(admin, "/readyz") == 503 })
	if got := fmt.Sprint(status(web, "/readyz"), status(web, "/ws"), status(admin, "/healthz")); got != "503 503 200" {
		t.Errorf("got %s", got)
	}
	expect(t, p.get("/a"), "body", "fwd=miss")
	cancel()
	draining.Wait()

	if _, err := crowdcache.Join(crowdcache.Config{Site: s.site, Discover: []string{"nodes"}}); err == nil || !strings.Contains(err.Error(), "admin port") {
		t.Errorf("got %v", err)
	}
}
