package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// No test here waits for publishing: a reader who comes before it is done finds
// the lease taken, and waits for it.

func TestPeersServeEachOther(t *testing.T) {
	body := swarmtest.Random(300 << 10)
	for name, c := range map[string]struct {
		route, listen string
		https         bool
		swarmKey      []byte
		fetches       int
	}{
		"witnessed":              {route: signed, listen: swarmtest.Loopback, fetches: 2},
		"witnessed, https, QUIC": {route: signed, listen: "/ip4/127.0.0.1/udp/0/quic-v1", https: true, fetches: 2},
		"members, closed":        {route: members, listen: swarmtest.Loopback, swarmKey: swarmtest.Random(32), fetches: 1},
	} {
		t.Run(name, func(t *testing.T) {
			s := swarmAround(t, swarmtest.NewOrigin(t, c.https, swarmtest.Static(body)), c.route)
			network := func(cfg *crowdcache.Config) { cfg.Listen, cfg.SwarmKey = []string{c.listen}, c.swarmKey }
			peers := s.crowd(5, network)
			if c.route == signed {
				s.join(network, witness(s.key)) // last, so that it must be found
			}
			expect(t, peers[0].get("/a"), body, "fwd=miss; detail=not-found")
			for _, p := range peers[1:] {
				expect(t, p.get("/a"), body, "hit")
				expect(t, p.get("/a"), body, "hit; detail=local")
			}
			s.origin.Expect(t, c.fetches)
		})
	}
}

func TestAColdBurstCollapses(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(300 * time.Millisecond)
		swarmtest.Static(body)(w, r)
	})
	s.join(witness(s.key))
	var wg sync.WaitGroup
	for _, p := range slices.Repeat(s.crowd(10), 4) {
		wg.Go(func() { expect(t, p.get("/a"), body, "") })
	}
	wg.Wait()
	s.origin.Expect(t, 2)
}

func TestServeCount(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, members+`, "serves": 3, "reshare": false`, swarmtest.Static(body))
	for i, p := range s.crowd(12) {
		expect(t, p.get("/a"), body, map[bool]string{true: "fwd=miss", false: "hit; detail=node"}[i%4 == 0])
	}
	for i, p := range s.peers {
		if got, want := p.Status().UploadedBytes, int64(3*len(body)); got != map[bool]int64{true: want}[i%4 == 0] {
			t.Errorf("peer %d uploaded %d bytes", i, got)
		}
	}
}

func TestNothingIsServedAfterExpiry(t *testing.T) {
	var version atomic.Int64
	s := newSwarm(t, members, func(w http.ResponseWriter, _ *http.Request) {
		n := version.Add(1)
		w.Header().Set("Cache-Control", map[bool]string{true: "max-age=1", false: "max-age=300"}[n == 1])
		fmt.Fprint(w, n)
	})
	peers := s.crowd(3)
	expect(t, peers[0].get("/a"), "1", "fwd=miss")
	time.Sleep(time.Second)
	expect(t, peers[0].get("/a"), "2", "fwd=stale; detail=expired")
	expect(t, peers[1].get("/a"), "2", "hit")
}

func TestContentOutlivesItsPublisherAndTheBootstrapNode(t *testing.T) {
	body := swarmtest.Random(200 << 10)
	s := newSwarm(t, members, swarmtest.Static(body))
	peers := s.crowd(10)
	expect(t, peers[1].get("/a"), body, "fwd=miss")
	swarmtest.Must(t, peers[1].Close())
	swarmtest.Must(t, peers[0].Close())
	for _, p := range peers[2:] {
		expect(t, p.get("/a"), body, "hit")
	}
	s.origin.Expect(t, 1)
	expect(t, peers[0].get("/a"), body, "fwd=bypass; detail=closed")
}

func TestAClientOnlyPeerPublishesBeforeItLeaves(t *testing.T) {
	body := swarmtest.Random(200 << 10)
	s := newSwarm(t, members, swarmtest.Static(body))
	nodes := s.crowd(5)
	for _, status := range []string{"fwd=miss", "hit; detail=node"} {
		p := s.start(func(c *crowdcache.Config) { c.Listen, c.ClientOnly, c.Bootstrap = nil, true, nodes[0].Status().Addrs })
		expect(t, p.get("/a"), body, status)
		if len(p.Status().Addrs) > 0 || nodes[0].Status().RoutingTable != 4 {
			t.Error("the client can be reached, or is routed through")
		}
		swarmtest.Must(t, p.Close())
	}
}

func TestJoiningIsRetried(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("body")))
	data := t.TempDir()
	first := s.start(func(c *crowdcache.Config) { c.Data = data })
	addr := first.Status().Addrs[0]
	swarmtest.Must(t, first.Close())

	p := s.start(func(c *crowdcache.Config) { c.Bootstrap = []string{addr} })
	expect(t, p.get("/a"), "body", "fwd=miss; detail=no-peers")
	listen, _, _ := strings.Cut(addr, "/p2p/")
	first = s.start(func(c *crowdcache.Config) { c.Data, c.Listen = data, []string{listen} })
	swarmtest.Eventually(t, "they have met", func() bool { return first.Status().RoutingTable == 1 })
	expect(t, first.get("/a"), "body", "hit")
}

func TestARestartKeepsIdentityCopiesNeighboursAndServeCounts(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, members+`, "serves": 2, "reshare": false`, swarmtest.Static(body))
	data := t.TempDir()
	onDisk := func(c *crowdcache.Config) { c.Data = data }
	readers, p := s.crowd(3), s.join(onDisk)
	expect(t, p.get("/a"), body, "fwd=miss")
	expect(t, readers[0].get("/a"), body, "hit")
	id := p.Status().ID
	swarmtest.Must(t, p.Close())

	p = s.start(onDisk)
	swarmtest.Eventually(t, "it has rejoined", func() bool { return p.Status().RoutingTable == 3 })
	if p.Status().ID != id {
		t.Error("it has a new identity")
	}
	expect(t, p.get("/a"), body, "hit; detail=local")
	expect(t, readers[1].get("/a"), body, "hit")
	expect(t, readers[2].get("/a"), body, "fwd=miss")
}

func TestTheStoreStaysWithinItsSize(t *testing.T) {
	const size = 1 << 20
	bodies := map[string][]byte{"/too-large": swarmtest.Random(size)}
	for _, name := range "abcdefg" {
		bodies["/"+string(name)] = swarmtest.Random(size / 5)
	}
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) { swarmtest.Static(bodies[r.URL.Path])(w, r) })
	p := s.start(func(c *crowdcache.Config) { c.Data, c.StoreSize = t.TempDir(), size })
	paths := []string{"/a", "/b", "/c", "/d", "/e", "/f", "/g", "/a", "/too-large", "/too-large"}
	for i, path := range paths {
		status := "fwd=miss"
		if i == len(paths)-1 { // The first response has shown its length.
			status = "fwd=bypass; detail=too-large"
		}
		expect(t, p.get(path), bodies[path], status)
		if used := p.Status().StoreBytes; used > size {
			t.Fatalf("the store takes %d bytes", used)
		}
	}
}

func TestAHolderPastItsUploadLimitSendsReadersElsewhere(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, members+`, "reshare": false`, swarmtest.Static(body))
	holder, reader := s.join(func(c *crowdcache.Config) { c.UploadLimit = 100 }), s.join()
	expect(t, holder.get("/a"), body, "fwd=miss")
	expect(t, reader.get("/a"), body, "fwd=miss; detail=holders-failed")
	if got := holder.Status().UploadedBytes; got != 40<<10 {
		t.Errorf("it uploaded %d bytes, want the one chunk that any limit allows", got)
	}
}

func TestAdmin(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("body")))
	p := s.crowd(2)[0]
	p.get("/a")
	p.get("/a")
	p.get("/a", "Authorization", "x")
	admin := httptest.NewServer(p.AdminHandler())
	defer admin.Close()

	var status struct {
		ID           string   `json:"id"`
		Addrs        []string `json:"addrs"`
		RoutingTable int      `json:"routingTable"`
	}
	swarmtest.Must(t, json.Unmarshal(send(t, direct(), "GET", admin.URL+"/status", "").body, &status))
	if status.RoutingTable != 1 || len(status.Addrs) != 1 || !strings.HasSuffix(status.Addrs[0], "/p2p/"+status.ID) {
		t.Errorf("the status is %+v", status)
	}
	expect(t, send(t, direct(), "GET", admin.URL+"/healthz", ""), "ok\n", "")
	metrics := send(t, direct(), "GET", admin.URL+"/metrics", "").body
	for _, line := range []string{
		`crowdcache_requests_total{reason="not-found",source="origin"} 1`,
		`crowdcache_requests_total{reason="authorization",source="origin"} 1`,
		`crowdcache_requests_total{reason="",source="local"} 1`,
		`crowdcache_response_bytes_total{source="origin"} 8`,
	} {
		if !bytes.Contains(metrics, []byte(line+"\n")) {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestJoinRefusesABadConfig(t *testing.T) {
	s := newSwarm(t, signed, nil)
	foreign, public := swarmtest.Key()
	taken, _, _ := strings.Cut(s.start().Status().Addrs[0], "/p2p/")
	for want, spoil := range map[string]option{
		"there is no site":                  onSite(nil),
		`add "` + public + `" to "keys"`:    witness(foreign),
		"not an Ed25519 private key":        witness(foreign[:32]),
		"at least 1 MiB":                    func(c *crowdcache.Config) { c.StoreSize = 500 },
		"the swarm key has 3 bytes":         func(c *crowdcache.Config) { c.SwarmKey = []byte("abc") },
		"bootstrap address":                 func(c *crowdcache.Config) { c.Bootstrap = []string{taken} },
		"write a multiaddr":                 func(c *crowdcache.Config) { c.Listen = []string{"127.0.0.1:4001"} },
		"choose a free port":                func(c *crowdcache.Config) { c.Listen = append(c.Listen, taken) },
		"a ClientOnly peer listens nowhere": func(c *crowdcache.Config) { c.ClientOnly = true },
	} {
		cfg := crowdcache.Config{Site: s.site, Listen: []string{swarmtest.Loopback}, Data: t.TempDir(), Log: slog.New(slog.DiscardHandler)}
		spoil(&cfg)
		if _, err := crowdcache.Join(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
