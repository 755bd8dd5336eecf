package test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/strong"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// strongSwarm starts a home. /a/* and /b/* are strong routes with a table each, and /all/* one with none.
func strongSwarm(t *testing.T, thresholdMs int, tune tuning, handler http.HandlerFunc, options ...option) (*swarm, *peer) {
	s := newSwarm(t, signed, handler)
	home := s.join(options...)
	var err error
	s.site, err = crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "test", "keys": [%q], "strong": {"home": %q, "thresholdMs": %d}, "routes": [
		{"match": "%[4]s/a/*", "consistency": "strong", "tables": ["a"]},
		{"match": "%[4]s/b/*", "consistency": "strong", "tables": ["b"], "methods": ["GET", "HEAD", "POST"]},
		{"match": "%[4]s/all/*", "consistency": "strong"}]}`, crowdcache.PublicKey(s.key), home.Status().Addrs[0], thresholdMs, s.origin.URL))
	swarmtest.Must(t, err)
	return s, home.enter(tune)
}

// A tuning changes what a peer's strong reads run on, for which there is no public setting.
type tuning func(*coherent.Config)

func untuned(*coherent.Config) {}

func term(d time.Duration) tuning { return func(c *coherent.Config) { c.Term = d } }

// noHome starts a peer on a site file that names no home, so that it can still be tuned.
func (s *swarm) noHome(c *crowdcache.Config) { c.Site = s.siteWith(signed, s.key) }

// enter tunes such a peer, and gives it the swarm's site file, which makes it the home or an edge.
func (p *peer) enter(tune tuning) *peer {
	p.s.t.Helper()
	strong.ClusterOf(p.Transport()).Tune(tune)
	swarmtest.Must(p.s.t, p.SetSite(p.s.site))
	return p
}

func (s *swarm) joinEdge(tune tuning) *peer { return s.join(witness(s.key), s.noHome).enter(tune) }

func (p *peer) becomes(state string) {
	p.s.t.Helper()
	swarmtest.Eventually(p.s.t, "the edge is "+state, func() bool { return p.Status().Strong == state })
}

// settle waits until a path is a local hit, which it is not while the home starts.
func (p *peer) settle(path string) {
	p.s.t.Helper()
	swarmtest.Eventually(p.s.t, path+" is cached", func() bool { return p.get(path).status() == "hit; detail=local" })
}

// pages keeps what is PUT, and answers a GET with that.
type pages struct{ sync.Map }

func (p *pages) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	switch r.Method {
	case "PUT":
		if r.Header.Get("Refuse") != "" {
			w.WriteHeader(http.StatusConflict)
			return
		}
		p.Store(r.URL.Path, string(body))
	case "POST":
		fmt.Fprintf(w, "results for %s", body)
	default:
		found, _ := p.LoadOrStore(r.URL.Path, "0")
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("ETag", fmt.Sprintf(`"%s"`, found))
		w.Header().Set("X-Total", "1")
		fmt.Fprint(w, found)
	}
}

func TestAStrongRouteIsCachedUntilAWrite(t *testing.T) {
	t.Parallel()
	origin := new(pages)
	s, home := strongSwarm(t, 60_000, term(time.Second), origin.ServeHTTP)
	first, second, stranger := s.joinEdge(term(time.Second)), s.joinEdge(term(time.Second)), s.join()
	gateway := second.gateway("")
	first.becomes("synchronous")
	second.becomes("synchronous")
	for _, path := range []string{"/a/1", "/b/1", "/all/1"} {
		first.settle(path)
	}

	expect(t, send(t, direct(), "PUT", gateway+"/a/1", "new"), "", "fwd=method")
	expect(t, first.get("/a/1"), "new", "fwd=miss")
	expect(t, first.get("/all/1"), "0", "fwd=miss")
	expect(t, first.get("/b/1"), "0", "hit; detail=local")
	expect(t, send(t, direct(), "GET", gateway+"/a/1", ""), "new", "hit; detail=node")
	expect(t, home.get("/a/1"), "new", "hit; detail=local")
	expect(t, first.get("/a/1", "Range", "bytes=1-"), "ew", "hit; detail=local")
	expect(t, first.get("/a/1", "If-None-Match", `"new"`), "", "hit; detail=local")
	if h := first.get("/a/1").Header; h.Get("Cache-Control") != "no-cache" || h.Get("X-Total") != "1" {
		t.Errorf("the header is %v", h)
	}

	if r := send(t, direct(), "PUT", gateway+"/a/1", "newer", "Refuse", "1"); r.StatusCode != http.StatusConflict {
		t.Errorf("got %d, %v", r.StatusCode, r.err)
	}
	swarmtest.Eventually(t, "the abort is undone", func() bool { return strings.HasPrefix(first.get("/a/1").status(), "hit") })

	for _, path := range []string{"/x/../a/2", "/%61/2"} {
		first.settle("/a/1")
		send(t, direct(), "PUT", gateway+path, "")
		expect(t, first.get("/a/1"), "new", "fwd=miss")
	}

	// A POST that the route lists is a read.
	expect(t, send(t, direct(), "POST", gateway+"/b/search", "x"), "results for x", "fwd=miss")
	expect(t, send(t, direct(), "POST", gateway+"/b/search", "x"), "results for x", "hit; detail=local")

	for range 2 {
		expect(t, stranger.get("/a/1"), "new", "fwd=bypass; detail=strong")
	}
	if status := stranger.Status(); status.Strong != "" || status.Objects != 0 || home.Status().SynchronousEdges != 2 {
		t.Errorf("the stranger has %+v, and the home %+v", status, home.Status())
	}

	origin.Store("/b/1", "behind the home's back")
	swarmtest.Must(t, first.Purge(t.Context(), s.origin.URL+"/b/1"))
	swarmtest.Eventually(t, "the purge is heard", func() bool { return string(first.get("/b/1").body) != "0" })

	swarmtest.Must(t, home.Close())
	first.becomes("excluded")
	second.becomes("excluded")
	expect(t, first.get("/a/1"), "new", "fwd=bypass; detail=no-home")
	if r := send(t, direct(), "PUT", gateway+"/a/1", "lost"); r.StatusCode != http.StatusServiceUnavailable || r.status() != "fwd=bypass; detail=no-home" {
		t.Errorf("got %d, %q", r.StatusCode, r.status())
	}
	swarmtest.Must(t, second.Close())
	if r := send(t, second.Transport(), "PUT", s.origin.URL+"/a/1", "lost"); r.err == nil {
		t.Error("a closed edge has let a write go round the home")
	}
	expect(t, stranger.get("/a/1"), "new", "fwd=bypass")
}

func TestAStrongRouteKeepsNothingPersonal(t *testing.T) {
	t.Parallel()
	s, _ := strongSwarm(t, 0, untuned, func(w http.ResponseWriter, r *http.Request) {
		if name, value, ok := strings.Cut(r.URL.RawQuery, "="); ok {
			w.Header().Set(name, value)
		}
		if r.URL.Path == "/a/large" {
			_, _ = w.Write(make([]byte, coherent.MaxValue))
		} else if r.URL.Path == "/a/stream" && r.UserAgent() == "crowdcache" {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
		fmt.Fprint(w, r.Header.Get("Cookie"), r.Header.Get("Authorization"))
	})
	edge := s.join(witness(s.key))
	edge.becomes("asynchronous")
	expect(t, edge.get("/a/?Cache-Control=private", "Cookie", "me=1"), "me=1", "fwd=bypass; detail=private")
	expect(t, edge.get("/a/?Set-Cookie=a", "Cookie", "me=1"), "me=1", "fwd=bypass; detail=set-cookie")
	expect(t, edge.get("/a/?Vary=Cookie", "Cookie", "me=1"), "me=1", "fwd=vary-miss")
	expect(t, edge.get("/a/", "Authorization", "mine"), "mine", "fwd=bypass; detail=authorization")
	expect(t, edge.get("/a/large"), make([]byte, coherent.MaxValue), "fwd=bypass; detail=too-large")
	expect(t, edge.get("/a/stream"), "", "fwd=bypass; detail=stream")
	expect(t, edge.get("/a/", "Cookie", "me=1"), "", "fwd=miss")
	if got := edge.get("/a/?Cache-Control=private,max-age=60").Header.Get("Cache-Control"); got != "no-cache, private" {
		t.Errorf("a browser is told %q", got)
	}
}

func TestAWriteReachesTheOriginAsItCame(t *testing.T) {
	t.Parallel()
	s, home := strongSwarm(t, 0, untuned, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Seen", fmt.Sprint(r.Method, " ", r.RequestURI, " ", r.Header["Cookie"], r.Header["User-Agent"], r.ContentLength))
		w.Header().Set("Set-Cookie", "new=1")
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(body)
	})
	edge, body := s.join(witness(s.key)), string(swarmtest.Random(3<<20))
	for _, p := range []*peer{edge, home} {
		r := send(t, direct(), "PATCH", p.gateway("")+"/a/x%2Fy?b=%7e&a", body, "Cookie", "me=1", "User-Agent", "")
		expect(t, r, body, "fwd=method")
		if seen := r.Header.Get("Seen"); r.StatusCode != http.StatusCreated || r.Header.Get("Set-Cookie") == "" || seen != "PATCH /a/x%2Fy?b=%7e&a [me=1] [] 3145728" {
			t.Errorf("got %d, and the origin saw %q", r.StatusCode, seen)
		}
		expect(t, send(t, p.Transport(), "POST", s.origin.URL+"/a/x", "short"), "short", "fwd=method")
		expect(t, send(t, p.Transport(), "DELETE", s.origin.URL+"/a/x", ""), "", "fwd=method")

		broken := errors.New("the disk has failed")
		req, _ := http.NewRequestWithContext(t.Context(), "PUT", s.origin.URL+"/a/x", io.MultiReader(strings.NewReader(body), iotest.ErrReader(broken)))
		if _, err := p.Transport().RoundTrip(req); err == nil || !strings.Contains(err.Error(), broken.Error()) { //nolint:bodyclose // There is none.
			t.Errorf("got %v", err)
		}
	}
}

func TestACallerWhoStallsDoesNotKeepItsTablesOutOfTheCache(t *testing.T) {
	t.Parallel()
	long, reached := make([]byte, 2<<20), make(chan struct{}, 2)
	s, home := strongSwarm(t, 0, term(time.Second), func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "PUT" {
			reached <- struct{}{}
			_, _ = io.Copy(io.Discard, r.Body)
			_, _ = w.Write(long)
		}
	})

	unsent, stop := io.Pipe()
	defer stop.Close()
	for path, body := range map[string]io.Reader{"/a/sender": io.MultiReader(bytes.NewReader(long), unsent), "/b/reader": nil} {
		req, _ := http.NewRequestWithContext(t.Context(), "PUT", s.origin.URL+path, body)
		go func() {
			if resp, err := home.Transport().RoundTrip(req); err == nil {
				defer resp.Body.Close()
				<-req.Context().Done()
			}
		}()
	}
	<-reached
	<-reached
	home.settle("/a/1")
	home.settle("/b/1")
}

func TestMoreRequestsThanQUICHasStreamsWaitTheirTurn(t *testing.T) {
	t.Parallel()
	quic := func(c *crowdcache.Config) { c.Listen = []string{"/ip4/127.0.0.1/udp/0/quic-v1"} }
	s, _ := strongSwarm(t, 0, untuned, func(http.ResponseWriter, *http.Request) { time.Sleep(300 * time.Millisecond) }, quic)
	edge := s.join(witness(s.key), quic)
	var requests sync.WaitGroup
	for range 400 {
		requests.Go(func() { expect(t, send(t, edge.Transport(), "PUT", s.origin.URL+"/a/1", ""), "", "fwd=method") })
	}
	requests.Wait()
}

func TestAnEdgeWhoseKeyIsRetiredIsExcluded(t *testing.T) {
	t.Parallel()
	s, home := strongSwarm(t, 60_000, term(200*time.Millisecond), new(pages).ServeHTTP)
	edge := s.joinEdge(term(200 * time.Millisecond))
	edge.becomes("synchronous")
	keyless, err := crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "test", "strong": {"home": %q}, "routes": [{"match": "%s/*", "consistency": "strong"}]}`,
		home.Status().Addrs[0], s.origin.URL))
	swarmtest.Must(t, err)
	swarmtest.Must(t, home.SetSite(keyless))
	edge.becomes("excluded")
	if r := send(t, edge.Transport(), "PUT", s.origin.URL+"/a/1", "1"); r.err == nil || !strings.Contains(r.err.Error(), "key is not in") {
		t.Errorf("got %v", r.err)
	}
}
