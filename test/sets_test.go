package test

import (
	"fmt"
	"net/http/httptest"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestARoutesSetIsHandedWholeObjects(t *testing.T) {
	t.Parallel()
	body := swarmtest.Random(500 << 10)
	s := newSwarm(t, members, swarmtest.Static(body))
	byURL, byAddr, others := s.join(func(c *crowdcache.Config) { c.Web = new(crowdcache.Web) }), s.join(), s.crowd(4)
	web := httptest.NewServer(byURL.WebHandler())
	defer web.Close()
	s.site = s.siteWith(fmt.Sprintf(`%s, "nodes": ["%s/", %q]`, members, web.URL, byAddr.Status().Addrs[0]))
	for _, p := range s.peers {
		swarmtest.Must(t, p.SetSite(s.site))
	}

	publisher := s.join()
	expect(t, publisher.get("/a"), body, "fwd=miss")
	swarmtest.Must(t, publisher.Close())
	for _, p := range others {
		if n := p.Status().Objects; n != 0 {
			t.Errorf("a node outside the set has %d objects", n)
		}
	}
	expect(t, byURL.get("/a"), body, "hit; detail=local")
	expect(t, byAddr.get("/a"), body, "hit; detail=local")
	expect(t, others[0].get("/a"), body, "hit; detail=node")

	// With the set gone, chunks go to the DHT again.
	swarmtest.Must(t, byURL.Close())
	swarmtest.Must(t, byAddr.Close())
	expect(t, others[0].get("/b"), body, "fwd=miss")
	swarmtest.Must(t, others[0].Close())
	expect(t, others[1].get("/b"), body, "hit")
	s.origin.Expect(t, 2)
}

func TestANodeWithARegionExportsItsDemand(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("a")))
	p := s.start(func(c *crowdcache.Config) { c.Region = "=EU, west" })
	gateway := p.gateway("")
	for range 2 {
		p.get("/a")
		send(t, direct(), "GET", gateway+"/a", "")
	}
	for p, want := range map[*peer]string{
		p:         "content,region,share\n" + s.origin.URL + "/*,\"'=EU, west\",4\n",
		s.start(): "crowdcache: this peer has no region; start it with --region\n",
	} {
		got := httptest.NewRecorder()
		p.AdminHandler().ServeHTTP(got, httptest.NewRequest("GET", "/demand.csv", nil))
		if got.Body.String() != want {
			t.Errorf("got %q, want %q", got.Body, want)
		}
	}
}
