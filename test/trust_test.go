package test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A logBuffer collects a peer's log.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBuffer) has(text string) bool { return strings.Contains(l.String(), text) }

func (l *logBuffer) await(t *testing.T, text string) {
	t.Helper()
	swarmtest.Eventually(t, "the log says "+text, func() bool { return l.has(text) })
}

func (l *logBuffer) attach(c *crowdcache.Config) { c.Log = slog.New(slog.NewTextHandler(l, nil)) }

func TestWithNoSignatureTheOriginServes(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, signed, swarmtest.Static(body))
	var log logBuffer
	for _, p := range s.crowd(3, log.attach) {
		expect(t, p.get("/a"), body, "fwd=miss")
	}
	s.origin.Expect(t, 3)
	swarmtest.Eventually(t, "the log says why", func() bool { return log.has("run a peer with --key") })
}

func TestAForeignSignerIsIgnored(t *testing.T) {
	forged, genuine := swarmtest.Random(100<<10), swarmtest.Random(100<<10)
	var honestNow atomic.Bool
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		swarmtest.Static(map[bool][]byte{false: forged, true: genuine}[honestNow.Load()])(w, r)
	})
	foreign, _ := swarmtest.Key()
	s.join(witness(s.key))
	honest, forger := s.crowd(3), s.join(onSite(s.siteWith(signed, foreign)), witness(foreign))
	expect(t, forger.get("/a"), forged, "fwd=miss")
	honestNow.Store(true)
	for _, p := range honest {
		expect(t, p.get("/a"), genuine, "")
		if n := p.Status().Witnesses; n > 1 {
			t.Errorf("it believes in %d witnesses", n)
		}
	}
}

func TestWitnessesWithDifferentKeysStandInForEachOther(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, signed, swarmtest.Static(body))
	next, _ := swarmtest.Key()
	s.site = s.siteWith(signed, s.key, next)
	a, b, old := s.join(), s.join(), s.join(witness(s.key))
	expect(t, a.get("/before"), body, "fwd=miss")
	expect(t, b.get("/before"), body, "hit")

	s.join(witness(next))
	swarmtest.Must(t, old.Close())
	for _, path := range []string{"/1", "/2", "/3", "/4", "/5", "/6"} { // Some go to the old one first.
		expect(t, a.get(path), body, "fwd=miss")
		expect(t, b.get(path), body, "hit")
	}
}

func TestPinnedRequestsNeedNoSignature(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	sum := sha256.Sum256(body)
	right, wrong := "sha256-"+base64.StdEncoding.EncodeToString(sum[:]), "sha256-"+strings.Repeat("A", 43)
	s := newSwarm(t, signed, swarmtest.Static(body))
	peers := s.crowd(3)
	expect(t, peers[0].get("/a", crowdcache.IntegrityHeader, right), body, "fwd=miss")
	expect(t, peers[1].get("/a", crowdcache.IntegrityHeader, right), body, "hit")
	expect(t, peers[2].get("/a"), body, "fwd=miss")

	for _, more := range [][]string{nil, {"Authorization", "x"}} {
		if r := peers[1].get("/a", append(more, crowdcache.IntegrityHeader, wrong)...); !errors.Is(r.err, crowdcache.ErrIntegrity) {
			t.Errorf("a wrong pin with %v: %v", more, r.err)
		}
	}
	if r := send(t, direct(), "GET", peers[0].gateway("")+"/a", "", crowdcache.IntegrityHeader, "md5-x"); r.StatusCode != 400 {
		t.Errorf("a pin that checks nothing: %d %s", r.StatusCode, r.body)
	}
	for _, r := range s.origin.Seen() {
		if r.Header.Get(crowdcache.IntegrityHeader) != "" {
			t.Error("the pin reached the origin")
		}
	}
}

func TestAClosedSwarmShutsOthersOut(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("body")))
	var closed, open logBuffer
	inside := s.start(closed.attach, func(c *crowdcache.Config) { c.SwarmKey = swarmtest.Random(32) })
	expect(t, inside.get("/a"), "body", "fwd=miss")
	for _, key := range [][]byte{nil, swarmtest.Random(32)} {
		outside := s.start(open.attach, func(c *crowdcache.Config) { c.SwarmKey, c.Bootstrap = key, inside.Status().Addrs })
		expect(t, outside.get("/a"), "body", "fwd=miss; detail=no-peers")
	}
	if warning := "the swarm is open"; closed.has(warning) || !open.has(warning) {
		t.Error("only an open swarm of members is to be warned")
	}
}
