package test

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// These tests run at the shipped waits and lease term. On a busy machine the swarm may then be too
// slow for any one request, and the origin serves it. So they assert every body, and where they need
// a hit they try again with a new URL.

func defaultSwarm(t *testing.T, route string, handler http.HandlerFunc) *swarm {
	s := newSwarm(t, route, handler)
	s.site = s.parseSite("", route, s.key)
	return s
}

// eventuallyAt calls try with one new path after another, until it reports true.
func eventuallyAt(t *testing.T, what string, try func(path string) bool) {
	t.Helper()
	var attempt int
	swarmtest.Eventually(t, what, func() bool {
		attempt++
		return try(fmt.Sprintf("/%d", attempt))
	})
}

// fetches counts the origin's requests for a path.
func (s *swarm) fetches(path string) (n int) {
	for _, r := range s.origin.Seen() {
		if r.URL.Path == path {
			n++
		}
	}
	return n
}

func (r reply) hit() bool { return strings.HasPrefix(r.status(), "hit") }

func TestAtTheDefaultsPeersServeEachOther(t *testing.T) {
	body := swarmtest.Random(300 << 10)
	for name, c := range map[string]struct {
		start   func(*testing.T) *swarm
		fetches int
	}{
		"members": {fetches: 1, start: func(t *testing.T) *swarm {
			return defaultSwarm(t, members, swarmtest.Static(body))
		}},
		"witnessed": {fetches: 2, start: func(t *testing.T) *swarm {
			s := defaultSwarm(t, signed, swarmtest.Static(body))
			s.join(witness(s.key))
			return s
		}},
		"signed by the origin": {fetches: 1, start: func(t *testing.T) *swarm {
			s := signingSwarm(t, false, signed, swarmtest.Static(body), nil)
			s.site = s.parseSite("", signed, s.key)
			return s
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := c.start(t)
			peers := s.crowd(4)
			eventuallyAt(t, "every reader but the first has a hit", func(path string) bool {
				expect(t, peers[0].get(path), body, "fwd=miss")
				var hits int
				for _, p := range peers[1:] {
					r := p.get(path)
					expect(t, r, body, "")
					if r.hit() {
						hits++
					}
				}
				return hits == len(peers)-1 && s.fetches(path) == c.fetches
			})
		})
	}
}

func TestAtTheDefaultsAColdBurstCollapses(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := defaultSwarm(t, members, swarmtest.Static(body))
	callers := slices.Repeat(s.crowd(4), 4)
	eventuallyAt(t, "a burst takes one fetch", func(path string) bool {
		var wg sync.WaitGroup
		for _, p := range callers {
			wg.Go(func() { expect(t, p.get(path), body, "") })
		}
		wg.Wait()
		return s.fetches(path) == 1
	})
}

func TestAtTheDefaultsNoRequestFailsWhileTheOtherPeersLeave(t *testing.T) {
	body := swarmtest.Random(300 << 10)
	s := defaultSwarm(t, members, swarmtest.Static(body))
	peers := s.crowd(4)
	reader, leavers := peers[0], peers[1:]
	for i, p := range leavers {
		expect(t, p.get(fmt.Sprint("/during", i)), body, "fwd=miss")
		expect(t, p.get(fmt.Sprint("/after", i)), body, "fwd=miss")
	}
	for i, p := range leavers {
		var reading sync.WaitGroup
		reading.Go(func() { expect(t, reader.get(fmt.Sprint("/during", i)), body, "") })
		swarmtest.Must(t, p.Close())
		reading.Wait()
	}
	for i := range leavers {
		expect(t, reader.get(fmt.Sprint("/after", i)), body, "")
	}
}

func TestAtTheDefaultsASharedFetchCarriesOnlyWhatIsInTheKey(t *testing.T) {
	s := defaultSwarm(t, members+`, "cookies": ["lang"]`, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "public, max-age=300")
		fmt.Fprintf(w, "%s|%s", r.Header.Get("Cookie"), r.Header.Get("X-Visitor"))
	})
	peers := s.crowd(2)
	eventuallyAt(t, "the second visitor has a hit", func(path string) bool {
		first := peers[0].get(path, "Cookie", "sid=ann; lang=en", "X-Visitor", "ann")
		second := peers[1].get(path, "Cookie", "sid=bob; lang=en", "X-Visitor", "bob")
		if strings.Contains(string(second.body), "ann") {
			t.Fatalf("the second visitor got %q", second.body)
		}
		if !second.hit() {
			return false
		}
		expect(t, first, "lang=en|", "fwd=miss")
		expect(t, second, "lang=en|", "hit")
		return true
	})
}

func TestAtTheDefaultsAPurgeReachesEveryPeer(t *testing.T) {
	var version atomic.Int64
	s := defaultSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		swarmtest.Static(fmt.Append(nil, version.Load()))(w, r)
	})
	owner := s.join(witness(s.key))
	readers := s.crowd(3)
	for _, p := range readers {
		swarmtest.Eventually(t, "the reader has a copy", func() bool { return p.get("/a").status() == "hit; detail=local" })
	}
	version.Store(1)
	swarmtest.Eventually(t, "a node takes the purge", func() bool { return owner.Purge(t.Context(), s.origin.URL+"/a") == nil })
	for _, p := range readers {
		p.await("/a", "1")
	}
}

func TestAtTheDefaultsAStrongReadSeesTheLastWrite(t *testing.T) {
	t.Parallel() // A home caches nothing in its first ten seconds.
	s, home := strongSwarm(t, 60_000, untuned, new(pages).ServeHTTP)
	edge := s.join(witness(s.key))
	for i, writer := range slices.Repeat([]*peer{home, edge}, 5) {
		edge.settle("/a/1")
		value := strconv.Itoa(i + 1)
		expect(t, send(t, writer.Transport(), "PUT", s.origin.URL+"/a/1", value), "", "fwd=method")
		expect(t, edge.get("/a/1"), value, "")
		expect(t, home.get("/a/1"), value, "")
	}
}
