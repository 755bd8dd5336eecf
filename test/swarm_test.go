package test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

const (
	members = `"trust": "members"`
	signed  = `"trust": "signed"`
)

// A swarm is real peers on loopback, around one real origin.
type swarm struct {
	t      *testing.T
	origin *swarmtest.Origin
	key    ed25519.PrivateKey
	site   *crowdcache.Site
	peers  []*peer
}

type peer struct {
	*crowdcache.Peer
	s *swarm
}

func newSwarm(t *testing.T, route string, handler http.HandlerFunc) *swarm {
	return swarmAround(t, swarmtest.NewOrigin(t, false, handler), route)
}

func swarmAround(t *testing.T, origin *swarmtest.Origin, route string) *swarm {
	s := &swarm{t: t, origin: origin}
	s.key, _ = swarmtest.Key()
	s.site = s.siteWith(route, s.key)
	return s
}

// siteWith has long waits, so that a busy machine cannot turn a hit into a miss.
func (s *swarm) siteWith(route string, keys ...ed25519.PrivateKey) *crowdcache.Site {
	return s.parseSite(`"waitMs": 20000, "leaseWaitMs": 40000,`, route, keys...)
}

// parseSite has one route, for the whole origin. Each of the settings ends in a comma.
func (s *swarm) parseSite(settings, route string, keys ...ed25519.PrivateKey) *crowdcache.Site {
	var public []string
	for _, key := range keys {
		public = append(public, `"`+crowdcache.PublicKey(key)+`"`)
	}
	site, err := crowdcache.ParseSite(fmt.Appendf(nil,
		`{"site": "test", "keys": [%s], %s "routes": [{"match": "%s/*", %s}]}`,
		strings.Join(public, ","), settings, s.origin.URL, route))
	swarmtest.Must(s.t, err)
	return site
}

type option func(*crowdcache.Config)

func witness(key ed25519.PrivateKey) option { return func(c *crowdcache.Config) { c.Key = key } }
func onSite(site *crowdcache.Site) option   { return func(c *crowdcache.Config) { c.Site = site } }

// start starts a peer that knows no other.
func (s *swarm) start(options ...option) *peer {
	s.t.Helper()
	cfg := crowdcache.Config{
		Site: s.site, Listen: []string{swarmtest.Loopback}, Origin: s.origin.Client().Transport,
		Log: slog.New(slog.NewTextHandler(s.t.Output(), nil)),
	}
	for _, option := range options {
		option(&cfg)
	}
	p, err := crowdcache.Join(cfg)
	swarmtest.Must(s.t, err)
	s.t.Cleanup(func() { swarmtest.Must(s.t, p.Close()) })
	return &peer{p, s}
}

// join starts a peer, and waits until it and all earlier ones know each other.
func (s *swarm) join(options ...option) *peer {
	s.t.Helper()
	p := s.start(append(options, func(c *crowdcache.Config) {
		for _, other := range s.peers {
			c.Bootstrap = append(c.Bootstrap, other.Status().Addrs...)
		}
	})...)
	s.peers = append(s.peers, p)
	for _, p := range s.peers {
		swarmtest.Eventually(s.t, "the peers know each other", func() bool { return p.Status().RoutingTable >= len(s.peers)-1 })
	}
	return p
}

func (s *swarm) crowd(n int, options ...option) (peers []*peer) {
	for range n {
		peers = append(peers, s.join(options...))
	}
	return peers
}

type reply struct {
	*http.Response
	body []byte
	err  error
}

func (r reply) status() string {
	return strings.TrimPrefix(r.Header.Get("Cache-Status"), "crowdcache; ")
}

// send makes a request whose headers are given as name, value, name, value.
func send(t *testing.T, via http.RoundTripper, method, url, body string, headers ...string) reply {
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	swarmtest.Must(t, err)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	resp, err := via.RoundTrip(req)
	if err != nil {
		return reply{&http.Response{}, nil, err}
	}
	defer resp.Body.Close()
	got, err := io.ReadAll(resp.Body)
	return reply{resp, got, err}
}

func (p *peer) get(path string, headers ...string) reply {
	return send(p.s.t, p.Transport(), "GET", p.s.origin.URL+path, "", headers...)
}

// expect checks a reply's body, and how its Cache-Status starts.
func expect[Body string | []byte](t *testing.T, r reply, body Body, status string) {
	t.Helper()
	if r.err != nil || !bytes.Equal(r.body, []byte(body)) || !strings.HasPrefix(r.status(), status) {
		t.Errorf("got %.60q with %q, %v; want %.60q with %q", r.body, r.status(), r.err, body, status)
	}
}

// gateway serves the peer's Handler, and returns its URL.
func (p *peer) gateway(base string) string {
	origin, err := url.Parse(p.s.origin.URL + base)
	swarmtest.Must(p.s.t, err)
	server := httptest.NewServer(p.Handler(origin))
	p.s.t.Cleanup(server.Close)
	return server.URL
}

// direct adds nothing to a request.
func direct() http.RoundTripper {
	return &http.Transport{DisableKeepAlives: true, DisableCompression: true}
}
