package test

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func gzipped(data []byte) []byte {
	var out bytes.Buffer
	z, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = z.Write(data)
	z.Close()
	return out.Bytes()
}

func setHeaders(w http.ResponseWriter, pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		w.Header().Set(pairs[i], pairs[i+1])
	}
}

func TestABodyThatIsAlwaysEncodedKeepsItsBytes(t *testing.T) {
	small, large := gzipped(bytes.Repeat([]byte("member "), 30_000)), gzipped(swarmtest.Random(5<<20))
	for name, c := range map[string]struct {
		path, coding string
		body         []byte
		header       []string
	}{
		"an archive":             {path: "/a.tar.gz", coding: "gzip", body: small},
		"with Vary on it anyway": {path: "/a.tgz", coding: "gzip", body: small, header: []string{"Vary", "Accept-Encoding"}},
		"a script in a bucket":   {path: "/a.js", coding: "gzip", body: small, header: []string{"Content-Type", "text/javascript"}},
		"text with Vary on it":   {path: "/a.csv", coding: "gzip", body: small, header: []string{"Content-Type", "text/csv", "Vary", "Accept-Encoding"}},
		"another coding":         {path: "/a.wasm", coding: "br", body: small},
		"in slices":              {path: "/big.tar.gz", coding: "gzip", body: large},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
				setHeaders(w, "Cache-Control", "max-age=300", "ETag", `"1"`, "Content-Type", "application/x-tar")
				setHeaders(w, c.header...)
				http.ServeContent(codingWriter{w, c.coding}, r, "", time.Time{}, bytes.NewReader(c.body))
			})
			s.join(witness(s.key))
			for i, p := range s.crowd(2) {
				url, status := p.gateway("")+c.path, []string{"", "hit"}[i]
				for _, accepted := range []string{"identity", "gzip, br"} {
					r := send(t, direct(), "GET", url, "", "Accept-Encoding", accepted)
					expect(t, r, c.body, status)
					checkFields(t, accepted, r.Header, [][2]string{{"Content-Encoding", c.coding}, {"ETag", `"1"`}})
				}
				expect(t, send(t, direct(), "GET", url, "", "Range", "bytes=100-", "If-Range", `"1"`), c.body[100:], "hit")
			}
		})
	}
}

// A codingWriter adds Content-Encoding after ServeContent has set the length.
type codingWriter struct {
	http.ResponseWriter
	coding string
}

func (w codingWriter) WriteHeader(status int) {
	w.Header().Set("Content-Encoding", w.coding)
	w.ResponseWriter.WriteHeader(status)
}

// A pin is of the decoded body, as in a browser, so a pinned request leaves a decoded copy in the swarm.
func TestADecodedCopyOfAnEncodedFileAnswersOnlyThoseWhoWouldDecodeIt(t *testing.T) {
	plain := bytes.Repeat([]byte("member "), 30_000)
	sum, packed := sha256.Sum256(plain), gzipped(plain)
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		swarmtest.Static(packed)(w, r)
	})
	peers := s.crowd(2)
	expect(t, peers[0].get("/a.gz", crowdcache.IntegrityHeader, "sha256-"+base64.StdEncoding.EncodeToString(sum[:])), plain, "fwd=miss")
	for _, p := range []*peer{peers[1], peers[0]} {
		expect(t, p.get("/a.gz", "Accept-Encoding", "identity"), packed, "")
		expect(t, p.get("/a.gz"), plain, "hit") // as from net/http
	}
}

func TestAnOriginThatCompressesWithoutVaryIsAskedTwiceOnlyOnce(t *testing.T) {
	text := bytes.Repeat([]byte("<p>text"), 1000)
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, "Cache-Control", "max-age=300", "Content-Type", "text/html")
		body := text
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			body = gzipped(text)
			w.Header().Set("Content-Encoding", "gzip")
		}
		_, _ = w.Write(body)
	})
	peers := s.crowd(2)
	for i := range 3 {
		expect(t, peers[0].get("/"+strconv.Itoa(i), "Accept-Encoding", "identity"), text, "fwd=miss")
		expect(t, peers[1].get("/"+strconv.Itoa(i), "Accept-Encoding", "identity"), text, "hit")
	}
	s.origin.Expect(t, 4)
}

func TestHeadersThatDescribeTheContentTravel(t *testing.T) {
	travel := []string{"Repr-Digest", "Content-Md5", "X-Checksum-Sha256", "X-Total-Count", "X-Wp-Totalpages", "X-Shape", "X-Next-Token"}
	stay := []string{"X-Request-Id", "X-Ratelimit-Remaining", "X-Csrf-Token", "X-Client-Ip", "X-Withheld", "Clear-Site-Data",
		"X-Csrftoken", "X-Accesstoken", "X-Api_key", "X-Userid", "X-Amz-Cf-Id"}
	for _, c := range []struct{ exposed, other string }{
		{exposed: "X-Shape, " + strings.Join(stay, ", "), other: "-"},
		{exposed: "*", other: "v"},
	} {
		handler := func(w http.ResponseWriter, _ *http.Request) {
			for _, name := range append(append(stay, "X-Other"), travel...) {
				w.Header().Set(name, "v")
			}
			setHeaders(w, "Cache-Control", `max-age=300, no-cache="X-Withheld"`, "Access-Control-Expose-Headers", c.exposed)
			fmt.Fprint(w, "[]")
		}
		const route = signed + `, "responseHeaders": ["X-Next-Token"]`
		witnessed := newSwarm(t, route, handler)
		witnessed.join(witness(witnessed.key))
		for _, s := range []*swarm{witnessed, signingSwarm(t, false, route, handler, nil)} {
			peers := s.crowd(2)
			peers[0].get("/a")
			r := peers[1].get("/a")
			expect(t, r, "[]", "hit")
			want := [][2]string{{"X-Other", c.other}}
			for _, name := range travel {
				want = append(want, [2]string{name, "v"})
			}
			for _, name := range stay {
				want = append(want, [2]string{name, "-"})
			}
			checkFields(t, c.exposed, r.Header, want)
		}
	}
}

// A client of the first release reads only the first signature, and an origin of that release sends no other.
func TestTheFirstSignatureAloneStillShares(t *testing.T) {
	s := signingSwarm(t, false, signed, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Total-Count", "1")
		swarmtest.Static([]byte("[]"))(w, r)
	}, nil)
	peers := s.crowd(2, func(c *crowdcache.Config) {
		next := c.Origin
		c.Origin = roundTripFunc(func(r *http.Request) (*http.Response, error) {
			resp, err := next.RoundTrip(r)
			if err == nil {
				resp.Header.Del(signatureHeader + "-Full")
			}
			return resp, err
		})
	})
	peers[0].get("/a")
	expect(t, peers[1].get("/a"), "[]", "hit")
}

func TestAnOriginCannotMarkItsResponseAsAPart(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Crowdcache-Head", "99999999")
		swarmtest.Static([]byte("body"))(w, r)
	})
	for i, p := range s.crowd(2) {
		expect(t, p.get("/a"), "body", []string{"fwd=miss", "hit"}[i])
	}
}

func TestARedirectStaysAtTheGateway(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		to := strings.ReplaceAll(r.URL.Query().Get("to"), "HOST", r.Host)
		setHeaders(w, "Cache-Control", "max-age=300", "Location", to, "Refresh", "1; url="+to)
		w.WriteHeader(http.StatusMovedPermanently)
	})
	peers := s.crowd(2)
	for _, c := range []struct{ base, to, want string }{
		{"", "http://HOST/docs/?a=b%23top", "/docs/?a=b#top"},
		{"", "//HOST", "/"},
		{"", "http://HOST//evil.test/", "/.//evil.test/"},
		{"", "http://other.test/docs/", "http://other.test/docs/"},
		{"", "https://HOST/docs/", "https://HOST/docs/"},
		{"", "next", "next"},
		{"/base", "http://HOST/base/docs/", "/docs/"},
		{"/base", "/base/docs/", "/docs/"},
		{"/base", "http://HOST/basement", "http://HOST/basement"},
	} {
		want := strings.ReplaceAll(c.want, "HOST", strings.TrimPrefix(s.origin.URL, "http://"))
		for _, p := range []*peer{peers[0], peers[1], peers[1]} {
			r := send(t, direct(), "GET", p.gateway(c.base)+"/?to="+c.to, "")
			checkFields(t, c.to+" with "+r.status(), r.Header, [][2]string{{"Location", want}, {"Refresh", map[bool]string{true: "-", false: "1; url=" + want}[p != peers[0]]}})
		}
	}
}
