package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/strong"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// changeBehindTheHome changes a page at the origin, and waits until a purge of it has taken effect.
func changeBehindTheHome(origin *pages, p *peer, path string, purge func() error) {
	value := fmt.Sprint(time.Now().UnixNano())
	origin.Store(path, value)
	swarmtest.Must(p.s.t, purge())
	swarmtest.Eventually(p.s.t, "the purge is heard", func() bool { return string(p.get(path).body) == value })
}

func TestAPurgeVoidsOnlyItsRoutesTablesAndAnEdgeThatStartsVoidsNone(t *testing.T) {
	t.Parallel()
	origin := new(pages)
	s, home := strongSwarm(t, 60_000, untuned, origin.ServeHTTP)
	purger := s.join(witness(s.key), func(c *crowdcache.Config) { c.Site = s.site })
	purge := func(path string) func() error {
		return func() error { return purger.Purge(t.Context(), s.origin.URL+path) }
	}
	// Whatever the purger has asked for as it started is over by the time that the home caches.
	home.settle("/a/1")
	home.settle("/b/1")

	// It hears of the purge before it only as it starts.
	changeBehindTheHome(origin, home, "/b/1", purge("/b/2"))
	late := s.join(witness(s.key))
	late.becomes("synchronous")
	swarmtest.Must(t, late.SetSite(s.site))
	time.Sleep(time.Second) // An edge asks for a void with its next heartbeat.
	changeBehindTheHome(origin, home, "/b/1", purge("/b/1"))
	expect(t, home.get("/a/1"), "0", "hit; detail=local")

	for _, purgeAll := range []func() error{purge("/all/1"), func() error { return purger.PurgeTags(t.Context(), "any") }} {
		home.settle("/a/1")
		changeBehindTheHome(origin, home, "/a/1", purgeAll)
	}
}

func TestAnEdgeKeySignsNothingAndMayBeLimitedToReading(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, signed, new(pages).ServeHTTP)
	home := s.join()
	writerKey, writerPublic := swarmtest.Key()
	readerKey, readerPublic := swarmtest.Key()
	siteWith := func(edgeKeys, readKeys string) *crowdcache.Site {
		site, err := crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "test", "routes": [{"match": "%s/*", "consistency": "strong"}],
			"strong": {"home": %q, "thresholdMs": 60000, "edgeKeys": [%q], "readKeys": [%q]}}`, s.origin.URL, home.Status().Addrs[0], edgeKeys, readKeys))
		swarmtest.Must(t, err)
		return site
	}
	s.site = siteWith(writerPublic, readerPublic)
	home.enter(untuned)
	writer := s.join(func(c *crowdcache.Config) { c.EdgeKey = writerKey })
	reader := s.join(func(c *crowdcache.Config) { c.EdgeKey = readerKey })

	reader.settle("/a")
	expect(t, send(t, writer.Transport(), "PUT", s.origin.URL+"/a", "new"), "", "fwd=method")
	expect(t, reader.get("/a"), "new", "")
	if r := send(t, direct(), "PUT", reader.gateway("")+"/a", "refused"); r.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("the reader's write gets %d", r.StatusCode)
	}
	if err := writer.Purge(t.Context(), s.origin.URL+"/a"); err == nil || home.Status().Witnesses > 0 {
		t.Errorf("a purge gives %v, and there are %d witnesses", err, home.Status().Witnesses)
	}

	// It is the home's site file that counts.
	swarmtest.Must(t, reader.SetSite(siteWith(readerPublic, writerPublic)))
	if r := send(t, reader.Transport(), "PUT", s.origin.URL+"/a", "refused"); r.err == nil || !strings.Contains(r.err.Error(), "readKeys") {
		t.Errorf("got %v", r.err)
	}
	poison := coherent.Query{Face: "HTTP", Request: fmt.Appendf(nil, "\x0a\x03GET\x12%c%s/a", len(s.origin.URL)+2, s.origin.URL)}
	if _, err := strong.ClusterOf(reader.Transport()).Read(t.Context(), poison); err == nil {
		t.Error("the home has kept a page under another key")
	}
	expect(t, home.get("/a"), "new", "")

	if _, err := crowdcache.Join(crowdcache.Config{Site: s.site, Key: writerKey}); err == nil || !strings.Contains(err.Error(), "an edge key") {
		t.Errorf("as a site key it gives %v", err)
	}
	stranger, _ := swarmtest.Key()
	if _, err := crowdcache.Join(crowdcache.Config{Site: s.site, EdgeKey: stranger}); err == nil || !strings.Contains(err.Error(), "edgeKeys") {
		t.Errorf("got %v", err)
	}
}
