package test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// versioned has an origin whose body is a number. A URL's parameters set its Surrogate-Key and Vary.
func versioned(t *testing.T, route string) (*swarm, *atomic.Int64) {
	version := new(atomic.Int64)
	return newSwarm(t, route, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=300")
		w.Header()["Surrogate-Key"], w.Header()["Vary"] = r.URL.Query()["tags"], r.URL.Query()["vary"]
		fmt.Fprint(w, version.Load())
	}), version
}

func (p *peer) await(path, body string) {
	swarmtest.Eventually(p.s.t, "it has heard of the purge", func() bool { return string(p.get(path).body) == body })
}

func TestPurgingAURLCoversItsVariants(t *testing.T) {
	s, version := versioned(t, signed+`, "methods": ["GET", "POST"], "cookies": ["lang"], "ignoreParams": ["utm"], "forward": ["X-Shape"]`)
	purger, p := s.join(witness(s.key)), s.join()
	const varying = "/v?vary=X-Shape"
	reads := []func() reply{
		func() reply { return p.get("/a") },
		func() reply { return p.get("/a", "Cookie", "lang=ja") },
		func() reply { return send(t, p.Transport(), "POST", s.origin.URL+"/a", "query") },
		func() reply { return p.get(varying, "X-Shape", "round") },
		func() reply { return p.get(varying, "X-Shape", "square") },
	}
	for _, read := range append(reads, func() reply { return p.get("/a?other") }, func() reply { return p.get("/last") }) {
		expect(t, read(), "0", "fwd=")
		r := read()
		expect(t, r, "0", "hit")
		if r.Header.Get("Crowdcache-Url") != "" {
			t.Error("the FMD's own field reached a caller")
		}
	}
	swarmtest.Eventually(t, "the witness is done", func() bool { return purger.Status().Objects == 5 })
	version.Add(1)
	swarmtest.Must(t, purger.Purge(t.Context(), s.origin.URL+"/a?utm=x", s.origin.URL+varying, s.origin.URL+"/last"))
	p.await("/last", "1")
	for _, read := range reads {
		expect(t, read(), "1", "fwd=")
		expect(t, read(), "1", "hit")
	}
	expect(t, p.get("/a?other"), "0", "hit")
}

func TestPurgingATag(t *testing.T) {
	s, version := versioned(t, signed)
	purger, first, second := s.join(witness(s.key)), s.join(), s.join()
	want := map[string]string{"/?tags=news": "1", "/?tags=home+news": "1", "/?tags=home": "0", "/": "0"}
	for path := range want {
		expect(t, first.get(path), "0", "fwd=")
		expect(t, second.get(path), "0", "hit")
	}
	version.Add(1)
	swarmtest.Must(t, purger.PurgeTags(t.Context(), "news"))
	second.await("/?tags=news", "1")
	for path, body := range want {
		expect(t, second.get(path), body, "")
	}
}

func TestAPurgeOutlastsRestarts(t *testing.T) {
	s, version := versioned(t, members)
	folder := func() option {
		path := t.TempDir()
		return func(c *crowdcache.Config) { c.Data = path }
	}
	purgers, absentees := folder(), folder()
	purger, absentee := s.start(witness(s.key), purgers), s.start(absentees)
	for _, path := range []string{"/a", "/b"} {
		expect(t, absentee.get(path), "0", "fwd=")
		expect(t, absentee.get(path), "0", "hit")
	}
	swarmtest.Must(t, absentee.Close())
	version.Add(1)
	swarmtest.Must(t, purger.Purge(t.Context(), s.origin.URL+"/a"))
	swarmtest.Must(t, purger.Close())

	purger = s.start(purgers)
	absentee = s.start(absentees, func(c *crowdcache.Config) { c.Bootstrap = purger.Status().Addrs })
	expect(t, absentee.get("/a"), "1", "fwd=stale; detail=purged")
	expect(t, absentee.get("/b"), "0", "hit; detail=local")
}

func TestPurgeErrors(t *testing.T) {
	s, _ := versioned(t, members)
	ctx, url, keyless := t.Context(), s.origin.URL+"/a", s.start()
	keyed := s.start(witness(s.key))
	expect(t, keyed.get("/a"), "0", "fwd=")
	stranger, _ := swarmtest.Key()
	refused := s.start(witness(stranger), onSite(s.siteWith(members, stranger)), func(c *crowdcache.Config) { c.Bootstrap = keyless.Status().Addrs })
	alone := s.start(witness(s.key), func(c *crowdcache.Config) { c.Listen, c.ClientOnly = nil, true })
	for want, err := range map[string]error{
		"give the peer one of the site's keys": keyless.Purge(ctx, url),
		`"https://b.example/": no route`:       keyed.Purge(ctx, url, "https://b.example/"),
		`cannot purge "/a"`:                    keyed.Purge(ctx, "/a"),
		"a tag is one word":                    keyed.PurgeTags(ctx, "two words"),
		"their site file lacks this key":       refused.Purge(ctx, url),
		"no other node can be reached":         alone.Purge(ctx, url),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	expect(t, keyed.get("/a"), "0", "hit")
}
