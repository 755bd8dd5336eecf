package test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const signatureHeader = "Crowdcache-Signature"

// signingSwarm has an origin that signs, within outer if that is not nil.
func signingSwarm(t *testing.T, https bool, route string, inner http.HandlerFunc, outer func(http.Handler) http.Handler) *swarm {
	handler := make(chan http.Handler, 1)
	s := swarmAround(t, swarmtest.NewOrigin(t, https, func(w http.ResponseWriter, r *http.Request) {
		h := <-handler
		handler <- h
		h.ServeHTTP(w, r)
	}), route)
	h, err := crowdcache.Sign(s.site, s.key, inner)
	swarmtest.Must(t, err)
	if outer != nil {
		h = outer(h)
	}
	handler <- h
	return s
}

type gzipWriter struct {
	http.ResponseWriter
	body io.Writer
}

func (g gzipWriter) WriteHeader(status int) {
	g.Header().Del("Content-Length")
	g.Header().Set("Content-Encoding", "gzip")
	g.ResponseWriter.WriteHeader(status)
}

func (g gzipWriter) Write(p []byte) (int, error) { return g.body.Write(p) }

func compress(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		z := gzip.NewWriter(w)
		defer z.Close()
		next.ServeHTTP(gzipWriter{w, z}, r)
	})
}

func TestSignedContentTakesOneFetch(t *testing.T) {
	body := "<html>" + strings.Repeat("page ", 20_000)
	for name, outer := range map[string]func(http.Handler) http.Handler{"http": nil, "https": nil, "compressed": compress} {
		t.Run(name, func(t *testing.T) {
			s := signingSwarm(t, name == "https", signed, swarmtest.Static([]byte(body)), outer)
			s.join(witness(s.key)) // It must not be asked.
			for i, p := range s.crowd(3) {
				r := p.get("/a")
				expect(t, r, body, map[bool]string{true: "fwd=miss", false: "hit"}[i == 0])
				if h := r.Header; !strings.HasPrefix(h.Get("Content-Type"), "text/html") || h.Get("Content-Encoding")+h.Get(signatureHeader) != "" {
					t.Errorf("the header is %v", h)
				}
			}
			s.origin.Expect(t, 1)
		})
	}
}

func TestAResponseChangedAfterSigningIsLeftToTheWitness(t *testing.T) {
	s := signingSwarm(t, false, signed, swarmtest.Static([]byte("body")), nil)
	proxy := func(c *crowdcache.Config) {
		origin := c.Origin
		c.Origin = roundTripFunc(func(r *http.Request) (*http.Response, error) {
			resp, err := origin.RoundTrip(r)
			if err == nil {
				resp.Header.Set("Content-Security-Policy", "default-src 'self'")
			}
			return resp, err
		})
	}
	s.join(proxy, witness(s.key))
	peers := s.crowd(2, proxy)
	expect(t, peers[0].get("/a"), "body", "fwd=miss")
	r := peers[1].get("/a")
	expect(t, r, "body", "hit")
	if r.Header.Get("Content-Security-Policy") == "" {
		t.Error("the proxy's header was lost")
	}
	s.origin.Expect(t, 2)
}

// keyOf returns the key that a peer claims for a path.
func keyOf(s *swarm, path string, headers ...string) string {
	before := len(s.origin.Seen())
	s.start().get(path, headers...)
	return s.origin.Seen()[before].Header.Get("Crowdcache-Key")
}

func TestSignStripsForAClientThatCannot(t *testing.T) {
	s := signingSwarm(t, false, `"cookies": ["lang"], "ignoreParams": ["utm_*"], "maxAge": 60`, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s|%s|%s", r.URL, r.Header.Get("Cookie"), r.Header.Get("X-Forwarded-Host"))
	}, nil)
	const own = "/q?a=1&utm_x=2|sid=7; lang=ja|b.example"
	for key, want := range map[string]string{
		keyOf(s, "/q?a=1", "Cookie", "lang=ja"): "/q?a=1|lang=ja|",
		keyOf(s, "/q?a=1", "Cookie", "lang=en"): own,
		"":                                      own,
	} {
		r := send(t, direct(), "GET", s.origin.URL+"/q?a=1&utm_x=2", "",
			"Crowdcache-Key", key, "Cookie", "sid=7; lang=ja", "X-Forwarded-Host", "b.example")
		expect(t, r, want, "")
		if (r.Header.Get(signatureHeader) == "") != (want == own) {
			t.Errorf("%s has the signature %q", want, r.Header.Get(signatureHeader))
		}
	}
}

func TestWhatSignLeavesUnsigned(t *testing.T) {
	large := strings.Repeat("x", 16<<20)
	for name, c := range map[string]struct {
		body    string
		respond http.HandlerFunc
	}{
		"private":    {"ab", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "private") }},
		"set-cookie": {"ab", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Set-Cookie", "a=1") }},
		"flushed":    {"xab", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "x"); w.(http.Flusher).Flush() }},
		"too large":  {large + "ab", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, large) }},
		"cut short":  {"ab", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9") }},
		"redirect to itself": {"ab", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Location", "http://"+r.Host+"/a")
			w.WriteHeader(http.StatusMovedPermanently)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := signingSwarm(t, false, `"maxAge": 60`, func(w http.ResponseWriter, r *http.Request) {
				c.respond(w, r)
				fmt.Fprint(w, "ab")
			}, nil)
			r := send(t, direct(), "GET", s.origin.URL+"/a", "", "Crowdcache-Key", keyOf(s, "/a"))
			if string(r.body) != c.body || r.Header.Get(signatureHeader) != "" {
				t.Errorf("got %d bytes with %v", len(r.body), r.Header)
			}
		})
	}
}

func TestSignRefusesAKeyThatReadersWouldNot(t *testing.T) {
	foreign, _ := swarmtest.Key()
	site := newSwarm(t, signed, nil).site
	for _, key := range [][]byte{nil, foreign} {
		if _, err := crowdcache.Sign(site, key, http.NotFoundHandler()); err == nil {
			t.Error("no error")
		}
	}
}

func TestSignNeverHandsAClientAStrangersSession(t *testing.T) {
	s := signingSwarm(t, false, `"maxAge": 60`, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Cookie") == "" {
			w.Header().Set("Set-Cookie", "sid=new")
		}
		fmt.Fprint(w, "for ", r.Header.Get("Cookie"))
	}, nil)
	r := send(t, direct(), "GET", s.origin.URL+"/a", "", "Crowdcache-Key", keyOf(s, "/a"), "Cookie", "sid=mine")
	expect(t, r, "for sid=mine", "")
	if r.Header.Get("Set-Cookie")+r.Header.Get(signatureHeader) != "" {
		t.Errorf("the header is %v", r.Header)
	}
}
