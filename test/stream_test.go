package test

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// In these tests one side goes on only when the other has had its last line, so they
// would hang on any buffer.

func TestResponsesPassUnbuffered(t *testing.T) {
	for name, fields := range map[string]http.Header{
		"an event stream": {"Content-Type": {"text/event-stream"}},
		"endless":         {},
		"slow":            {"Content-Length": {"1000"}},
		"oversized":       {"Content-Length": {"2000000000"}},
		"private":         {"Cache-Control": {"private"}, "Content-Length": {"1000"}},
	} {
		t.Run(name, func(t *testing.T) {
			lines := make(chan string, 1)
			defer close(lines)
			s := newSwarm(t, members+`, "maxAge": 60, "forward": ["*"]`, func(w http.ResponseWriter, _ *http.Request) {
				maps.Copy(w.Header(), fields)
				for line := range lines {
					fmt.Fprint(w, line)
					_ = http.NewResponseController(w).Flush()
				}
			})
			lines <- "first\n"
			resp, _ := dial(t, s.start().gateway(""), "GET /a HTTP/1.1") //nolint:bodyclose // Closing would read it to its end.
			body := bufio.NewReader(resp.Body)
			for _, want := range []string{"first\n", "second\n"} {
				if got, err := body.ReadString('\n'); got != want {
					t.Fatalf("got %q, %v", got, err)
				}
				lines <- "second\n"
			}
		})
	}
}

func TestUploadsPassUnbuffered(t *testing.T) {
	arrived := make(chan struct{})
	s := newSwarm(t, members+`, "methods": ["GET", "POST"]`, func(w http.ResponseWriter, r *http.Request) {
		first, _ := io.CopyN(io.Discard, r.Body, 100<<10)
		arrived <- struct{}{}
		rest, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, first+rest)
	})
	gateway := s.start().gateway("")
	for _, method := range []string{"PUT", "POST"} {
		body, feed := io.Pipe()
		go func() {
			_, _ = feed.Write(make([]byte, 128<<10))
			<-arrived
			_, _ = feed.Write(make([]byte, 1))
			feed.Close()
		}()
		req, _ := http.NewRequestWithContext(t.Context(), method, gateway+"/a", body)
		resp, err := direct().RoundTrip(req)
		swarmtest.Must(t, err)
		got, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		expect(t, reply{resp, got, err}, fmt.Sprint(128<<10+1), "fwd=")
	}
}

func TestABodyThatTheOriginBreaksOffIsAnErrorEachTime(t *testing.T) {
	for name, head := range map[string]string{
		"short of its length": "Content-Length: 99999\r\n\r\n",
		"with no last chunk":  "Transfer-Encoding: chunked\r\n\r\n2710\r\n",
		"by a reset":          "\r\n",
	} {
		s := newSwarm(t, members, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n", head, strings.Repeat("x", 10_000))
			if name == "by a reset" {
				_ = conn.(*net.TCPConn).SetLinger(0)
			}
		})
		for _, p := range s.crowd(2) {
			if r := send(t, direct(), "GET", p.gateway("")+"/a", ""); r.err == nil && r.StatusCode != 502 || p.Status().Objects > 0 {
				t.Errorf("%s: got %s and %d bytes", name, r.Status, len(r.body))
			}
		}
	}
}

func TestRedirectsAreSharedAndNotFollowed(t *testing.T) {
	s := newSwarm(t, signed, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(http.StatusFound)
	})
	s.join(witness(s.key))
	for i, p := range s.crowd(2) {
		r := p.get("/a")
		expect(t, r, "", []string{"fwd=miss", "hit"}[i])
		if r.StatusCode != 302 || r.Header.Get("Location") != "/elsewhere" {
			t.Errorf("got %s, %v", r.Status, r.Header)
		}
	}
	s.origin.Expect(t, 2)
}
