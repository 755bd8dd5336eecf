package test

import (
	"bufio"
	"compress/gzip"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// echo answers with the parts of a request that could shape a response.
func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Cache-Control", "public, max-age=300")
	fmt.Fprintf(w, "%s|%s|%s|%s", r.RequestURI, r.Header.Get("Cookie"), r.Header.Get("Accept-Language"), body)
}

func TestDynamicContentIsKeyedOnTheQuery(t *testing.T) {
	s := newSwarm(t, `"methods": ["GET", "POST"], "cookies": ["lang"], "headers": ["Accept-Language"],
		"ignoreParams": ["utm_*"], "forward": ["X-Api-Key"]`, echo)
	s.join(witness(s.key))
	for i, p := range s.crowd(2) {
		gateway, me := p.gateway(""), fmt.Sprint("visitor", i)
		for _, c := range []struct{ method, target, body, lang, accept, want string }{
			{"GET", "/q?city=oslo&utm_source=" + me, "", "en", "", "/q?city=oslo|lang=en||"},
			{"GET", "/q?city=oslo", "", "ja", "", "/q?city=oslo|lang=ja||"},
			{"GET", "/q?city=lima", "", "en", "", "/q?city=lima|lang=en||"},
			{"GET", "/q?city=lima", "", "en", "es", "/q?city=lima|lang=en|es|"},
			{"POST", "/q", "n=1", "en", "", "/q|lang=en||n=1"},
			{"POST", "/q", "n=2", "en", "", "/q|lang=en||n=2"},
		} {
			r := send(t, direct(), c.method, gateway+c.target, c.body, "Cookie", "sid="+me+"; lang="+c.lang,
				"Accept-Language", c.accept, "X-Api-Key", "k", "X-Forwarded-Host", me, "User-Agent", me, "Referer", me)
			expect(t, r, c.want, []string{"fwd=miss", "hit"}[i])
		}
	}
	s.origin.Expect(t, 12)
	for _, r := range s.origin.Seen() {
		names := strings.Join(slices.Sorted(maps.Keys(r.Header)), " ")
		if strings.Contains(fmt.Sprint(r.Header), "visitor") || !strings.Contains(names, "X-Api-Key") {
			t.Errorf("the origin got %v", r.Header)
		}
	}
}

func TestPersonalDataIsNeverShared(t *testing.T) {
	s := newSwarm(t, members+`, "maxAge": 300, "forward": ["*"], "methods": ["GET", "POST"]`, func(w http.ResponseWriter, r *http.Request) {
		maps.Copy(w.Header(), http.Header(r.URL.Query()))
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s%s%s", r.Header.Get("Authorization"), r.Header.Get("Cookie"), body)
	})
	for i, p := range slices.Repeat(s.crowd(2), 2) {
		me := fmt.Sprint("user=", i)
		expect(t, p.get("/?Cache-Control=public", "Authorization", me), me, "fwd=bypass; detail=authorization")
		expect(t, p.get("/?Cache-Control=private", "Cookie", me), me, "fwd=bypass; detail=private")
		expect(t, p.get("/?Cache-Control=no-store", "Cookie", me), me, "fwd=bypass; detail=no-store")
		expect(t, p.get("/?Set-Cookie=a", "Cookie", me), me, "fwd=bypass; detail=set-cookie")
		r := send(t, p.Transport(), "POST", s.origin.URL+"/?Cache-Control=private", "+body", "Cookie", me)
		expect(t, r, me+"+body", "fwd=bypass; detail=private")
		if n := p.Status().Objects; n != 0 {
			t.Errorf("%d objects were stored", n)
		}
	}
	for _, p := range s.peers {
		expect(t, p.get("/?Vary=Cookie", "Cookie", "user=a"), "user=a", "fwd=vary-miss; detail=vary")
		expect(t, p.get("/?Vary=Cookie"), "", "hit")
	}
}

func TestWhatCannotBeSharedPassesUntouched(t *testing.T) {
	s := newSwarm(t, members+`, "methods": ["GET", "POST"]`, echo)
	p, long := s.start(), strings.Repeat("x", 100<<10)
	other := swarmtest.NewOrigin(t, false, echo)
	expect(t, send(t, p.Transport(), "GET", other.URL+"/a", "", "Cookie", "c=1"), "/a|c=1||", "fwd=bypass; detail=no-route")
	expect(t, send(t, p.Transport(), "PUT", s.origin.URL+"/a", "b", "Cookie", "c=1"), "/a|c=1||b", "fwd=method")

	// With no stated length, the body has been read into before it proves too long.
	resp, err := (&http.Client{Transport: p.Transport()}).Post(s.origin.URL+"/a", "", io.MultiReader(strings.NewReader(long)))
	swarmtest.Must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	expect(t, reply{resp, body, err}, "/a|||"+long, "fwd=bypass; detail=request-body")
}

// dial sends the bytes of a request, which net/http's client would tidy.
func dial(t *testing.T, gateway, request string) (*http.Response, *bufio.ReadWriter) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(gateway, "http://"))
	swarmtest.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	fmt.Fprintf(conn, "%s\r\nHost: gateway\r\n\r\n", request)
	rw := bufio.NewReadWriter(bufio.NewReader(conn), bufio.NewWriterSize(conn, 1))
	resp, err := http.ReadResponse(rw.Reader, nil)
	swarmtest.Must(t, err)
	return resp, rw
}

func TestTheGatewayKeepsATargetByteForByte(t *testing.T) {
	s := newSwarm(t, members, echo)
	gateway := s.start().gateway("/base/")
	for _, status := range []string{"fwd=miss", "hit"} {
		for _, target := range []string{"/a", "/a?", "//a", "/%61", "/a/b|", "/a%2Fb|", "/a%2fb", "/a?x=1;y=%zz", "/a?b&a"} {
			resp, _ := dial(t, gateway, "GET "+target+" HTTP/1.1")
			body, err := io.ReadAll(resp.Body)
			resp.Body.Close()
			expect(t, reply{resp, body, err}, "/base"+target+"|||", status)
		}
	}
}

func TestTheGatewayPassesAnUpgrade(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, _ *http.Request) {
		conn, rw, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
		line, _ := rw.ReadString('\n')
		fmt.Fprint(conn, line)
	})
	resp, conn := dial(t, s.start().gateway(""), "GET /a HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: echo")
	defer resp.Body.Close()
	fmt.Fprint(conn, "ping\n")
	if line, err := conn.ReadString('\n'); resp.StatusCode != http.StatusSwitchingProtocols || line != "ping\n" {
		t.Errorf("got %s, then %q, %v", resp.Status, line, err)
	}
}

func TestHeadRangeAndConditionsOnAHit(t *testing.T) {
	body := swarmtest.Random(100 << 10)
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"] = nil
		w.Header().Set("ETag", `"v1"`)
		w.Header().Set("X-Request-Id", "7")
		swarmtest.Static(body)(w, r)
	})
	first, second := s.join().gateway("")+"/a", s.join().gateway("")+"/a"
	expect(t, send(t, direct(), "HEAD", first, ""), "", "fwd=miss")
	expect(t, send(t, direct(), "GET", first, "", "If-None-Match", `"v1"`), "", "fwd=miss")
	expect(t, send(t, direct(), "GET", first, ""), body, "") // The body may still be coming.
	for url, requestID := range map[string]string{first: "7", second: ""} {
		whole := send(t, direct(), "GET", url, "")
		expect(t, whole, body, "hit")
		if whole.Header.Get("X-Request-Id") != requestID || whole.Header["Content-Type"] != nil {
			t.Errorf("the header is %v", whole.Header)
		}
		head := send(t, direct(), "HEAD", url, "")
		part := send(t, direct(), "GET", url, "", "Range", "bytes=40000-41999")
		same := send(t, direct(), "GET", url, "", "If-None-Match", `"v1"`)
		expect(t, part, body[40000:42000], "hit")
		if head.ContentLength != int64(len(body)) || part.StatusCode != 206 || same.StatusCode != 304 {
			t.Errorf("got a length of %d, %s and %s", head.ContentLength, part.Status, same.Status)
		}
	}
	s.origin.Expect(t, 2)
}

func TestTheGatewayReportsAFailedOrigin(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		swarmtest.Static(make([]byte, 100<<10))(w, r)
		panic(http.ErrAbortHandler)
	})
	p := s.start()
	gateway := p.gateway("")
	if r := send(t, direct(), "GET", gateway+"/a", ""); r.err == nil || p.Status().Objects != 0 {
		t.Errorf("a body cut short passed as %d bytes", len(r.body))
	}
	s.origin.Close()
	if r := send(t, direct(), "GET", gateway+"/a", ""); r.StatusCode != 502 || r.status() != "fwd=miss; detail=origin-unreachable" {
		t.Errorf("got %s, %q", r.Status, r.status())
	}
}

func TestTheGatewayLeavesCompressionToTheCaller(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header["Accept-Encoding"]) })
	url := s.start().gateway("") + "/a"
	sum := sha256.Sum256([]byte("[]"))
	pin := "sha256-" + base64.StdEncoding.EncodeToString(sum[:])
	expect(t, send(t, direct(), "GET", url, "", "Authorization", "x"), "[]", "fwd=bypass")
	expect(t, send(t, direct(), "GET", url, "", "Authorization", "x", "Accept-Encoding", "br"), "[br]", "fwd=bypass")
	expect(t, send(t, direct(), "GET", url, "", "Authorization", "x", "Accept-Encoding", "br", "Crowdcache-Integrity", pin), "[]", "fwd=bypass")
}

func TestADecodedBodyLosesWhatDescribedTheCodedOne(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, _ *http.Request) {
		maps.Copy(w.Header(), http.Header{"Cache-Control": {"max-age=60"}, "Content-Encoding": {"gzip"}, "Etag": {`"1-gzip"`}, "Content-Digest": {"x"}})
		setHeaders(w, "Vary", "Accept-Encoding", "Content-Type", "text/plain")
		z := gzip.NewWriter(w)
		fmt.Fprint(z, "body")
		z.Close()
	})
	p := s.start()
	for range 2 {
		r := p.get("/a")
		expect(t, r, "body", "")
		checkFields(t, "the response", r.Header, [][2]string{{"ETag", `W/"1-gzip"`}, {"Content-Digest", "-"}, {"Content-Encoding", "-"}})
	}
}

func TestInterimResponses(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header()["Content-Type"] = nil
		fmt.Fprint(w, "<html>")
	})
	gateway := s.start().gateway("")
	for version, want := range map[string]int{"HTTP/1.0": 200, "HTTP/1.1": 103} {
		resp, _ := dial(t, gateway, "GET /a "+version)
		resp.Body.Close()
		if resp.StatusCode != want {
			t.Errorf("%s: first came %s", version, resp.Status)
		}
	}
	if r := send(t, direct(), "GET", gateway+"/a", ""); r.Header["Content-Type"] != nil {
		t.Errorf("a type was guessed: %v", r.Header)
	}
}
