package test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const slice = policy.SliceSize

// inEveryTrustMode runs a test on a swarm that has no readers yet.
func inEveryTrustMode(t *testing.T, length int64, test func(t *testing.T, s *swarm, file *swarmtest.File)) {
	inEveryTrustModeOf(t, length, func(file *swarmtest.File) http.HandlerFunc { return file.ServeHTTP }, test)
}

// inEveryTrustModeOf is the same for an origin with a way of its own to serve the file.
func inEveryTrustModeOf(
	t *testing.T, length int64, origin func(*swarmtest.File) http.HandlerFunc, test func(*testing.T, *swarm, *swarmtest.File),
) {
	for _, mode := range []string{"witness", "members", "Sign"} {
		t.Run(mode, func(t *testing.T) {
			file := &swarmtest.File{Length: length}
			var s *swarm
			switch mode {
			case "witness":
				s = newSwarm(t, signed, origin(file))
				s.join(witness(s.key))
			case "members":
				s = newSwarm(t, members, origin(file))
			case "Sign":
				s = signingSwarm(t, false, signed, origin(file), nil)
			}
			test(t, s, file)
		})
	}
}

func (p *peer) expectRange(file *swarmtest.File, from, to int64, status string) {
	t := p.s.t
	t.Helper()
	r := p.get("/f", "Range", fmt.Sprintf("bytes=%d-%d", from, to-1))
	expect(t, r, file.Bytes(from, to), status)
	if want := fmt.Sprintf("bytes %d-%d/%d", from, to-1, file.Length); r.StatusCode != 206 || r.Header.Get("Content-Range") != want {
		t.Errorf("got %d with %v, want %s", r.StatusCode, r.Header, want)
	}
}

func whole(file *swarmtest.File) []byte { return file.Bytes(0, file.Length) }

func onDisk(t *testing.T, size int64) option {
	return func(c *crowdcache.Config) { c.Data, c.StoreSize = t.TempDir(), size }
}

func TestARangeCostsTheSlicesThatItTouches(t *testing.T) {
	inEveryTrustMode(t, 5<<30, func(t *testing.T, s *swarm, file *swarmtest.File) {
		peers := s.crowd(3, func(c *crowdcache.Config) { c.Data = t.TempDir() })
		for _, p := range peers {
			p.expectRange(file, 3<<30+70_000, 3<<30+90_000, "")
			p.expectRange(file, 40*slice-1, 40*slice+1, "")
			expect(t, p.get("/f", "Range", "bytes=-10"), file.Bytes(file.Length-10, file.Length), "")
		}
		if sent := file.Sent.Load(); sent > 4*slice+2 {
			t.Errorf("the origin sent %d bytes for 4 slices", sent)
		}

		requests, p := len(s.origin.Seen()), peers[2]
		p.expectRange(file, 40*slice-1, 40*slice+1, "hit; detail=local")
		head := send(t, p.Transport(), "HEAD", s.origin.URL+"/f", "")
		if head.ContentLength != file.Length || head.Header.Get("Accept-Ranges") != "bytes" || strings.Contains(fmt.Sprint(head.Header), "Crowdcache") {
			t.Errorf("HEAD gives %v", head.Header)
		}
		for status, headers := range map[int][]string{304: {"If-None-Match", `"0"`}, 416: {"Range", "bytes=6000000000-"}} {
			if r := p.get("/f", headers...); r.StatusCode != status {
				t.Errorf("%v gives %d", headers, r.StatusCode)
			}
		}
		s.origin.Expect(t, requests)
	})
}

func TestParallelRangesOfAColdFileCostOneCopy(t *testing.T) {
	const part = 3_000_001
	inEveryTrustMode(t, 4*part, func(t *testing.T, s *swarm, file *swarmtest.File) {
		var readers sync.WaitGroup
		for _, p := range s.crowd(3) {
			for from := int64(0); from < file.Length; from += part {
				readers.Go(func() { p.expectRange(file, from, from+part, "") })
			}
		}
		readers.Wait()
		expect(t, s.join().get("/f"), whole(file), "hit")
		if file.Copies() > 1.01 {
			t.Errorf("the origin sent %.2f copies", file.Copies())
		}
	})
}

// The origin sends nothing of the last slice until every reader has had all the others.
func TestReadersFollowADownloadThatIsStillArriving(t *testing.T) {
	const readers, length = 3, 14 * slice // too long for Sign to sign whole
	inEveryTrustMode(t, length, func(t *testing.T, s *swarm, file *swarmtest.File) {
		file.Link = rate.NewLimiter(50e6, 64<<10)
		var nearlyDone, done sync.WaitGroup
		nearlyDone.Add(readers)
		gate := func(c *crowdcache.Config) {
			next := c.Origin
			c.Origin = roundTripFunc(func(r *http.Request) (*http.Response, error) {
				if strings.HasPrefix(r.Header.Get("Range"), fmt.Sprintf("bytes=%d-", length-slice)) {
					nearlyDone.Wait()
				}
				return next.RoundTrip(r)
			})
		}
		for _, p := range s.crowd(readers, gate) {
			done.Go(func() {
				resp, err := (&http.Client{Transport: p.Transport()}).Get(s.origin.URL + "/f")
				swarmtest.Must(t, err)
				defer resp.Body.Close()
				got := make([]byte, length)
				_, startErr := io.ReadFull(resp.Body, got[:length-slice])
				nearlyDone.Done()
				_, err = io.ReadFull(resp.Body, got[length-slice:])
				if startErr != nil || err != nil || !bytes.Equal(got, whole(file)) {
					t.Errorf("a wrong body: %v, %v", startErr, err)
				}
			})
		}
		done.Wait()
		// The first response is cut off after one slice, and what was on its way by then is lost.
		if file.Copies() > 1.7 {
			t.Errorf("the origin sent %.2f copies", file.Copies())
		}
	})
}

func TestTwoVersionsAreNeverSpliced(t *testing.T) {
	inEveryTrustMode(t, 20*slice, func(t *testing.T, s *swarm, file *swarmtest.File) {
		peers, old := s.crowd(2), whole(file)
		peers[1].expectRange(file, 0, 10, "")
		resp, err := (&http.Client{Transport: peers[0].Transport()}).Get(s.origin.URL + "/f")
		swarmtest.Must(t, err)
		defer resp.Body.Close()
		file.Version.Add(1)
		got, err := io.ReadAll(resp.Body)
		if err == nil || !bytes.HasPrefix(old, got) {
			t.Errorf("%d bytes, which start the old version: %t; %v", len(got), bytes.HasPrefix(old, got), err)
		}

		expect(t, peers[0].get("/f"), whole(file), "")
		// This one still has the old head, and finds out at its first slice.
		peers[1].expectRange(file, 19*slice, 19*slice+10, "")
		expect(t, peers[1].get("/f", "Range", "bytes=5-", "If-Range", `"0"`), whole(file), "")
	})
}

func TestAnExpiredFileIsRenewedByOneByte(t *testing.T) {
	file := &swarmtest.File{Length: 4 * slice}
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=1")
		file.ServeHTTP(w, r)
	})
	p := s.join()
	p.expectRange(file, 0, file.Length, "fwd=miss")
	time.Sleep(time.Second)
	file.Sent.Store(0)
	expect(t, p.get("/f"), whole(file), "fwd=stale; detail=revalidated")
	expect(t, p.get("/f", "Cache-Control", "no-cache"), whole(file), "")
	if sent := file.Sent.Load(); sent != 2 {
		t.Errorf("the origin sent %d bytes", sent)
	}
	file.Version.Add(1)
	expect(t, p.get("/f", "Cache-Control", "no-cache"), whole(file), "fwd=")
}

func TestAPurgeCoversAFilesSlices(t *testing.T) {
	file := &swarmtest.File{Length: 4 * slice}
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		// The ETag is wrong, as it does not change.
		w.Header().Set("ETag", `"fixed"`)
		w.Header().Set("Cache-Control", "max-age=300")
		http.ServeContent(w, r, "f.bin", time.Time{}, file.Open())
	})
	purger, p := s.join(witness(s.key)), s.join()
	expect(t, p.get("/f"), whole(file), "")
	file.Version.Add(1)
	err := purger.Purge(t.Context(), s.origin.URL+"/f")
	swarmtest.Must(t, err)
	p.await("/f", string(whole(file)))
}

func TestAFileLongerThanTheStoreIsSharedAndSparesOtherCopies(t *testing.T) {
	file, small := &swarmtest.File{Length: 40 * slice}, swarmtest.Random(100_000)
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/small" {
			swarmtest.Static(small)(w, r)
		} else {
			file.ServeHTTP(w, r)
		}
	})
	p := s.join(onDisk(t, 20*slice))
	expect(t, p.get("/small"), small, "fwd=miss")
	expect(t, p.get("/f"), whole(file), "fwd=miss")
	expect(t, p.get("/small"), small, "hit; detail=local")
	s.join().expectRange(file, 38*slice, 39*slice, "hit; detail=node")
	if used := p.Status().StoreBytes; used > 20*slice {
		t.Errorf("the store takes %d bytes", used)
	}
}

func TestFilesThatCannotBeSlicedArriveWholeAndAreShared(t *testing.T) {
	file := &swarmtest.File{Length: 4 * slice}
	serve := func(w http.ResponseWriter, r *http.Request, header ...string) {
		w.Header().Set("Cache-Control", "max-age=300")
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		http.ServeContent(w, r, "f.bin", time.Time{}, file.Open())
	}
	for name, c := range map[string]struct {
		route   string
		handler http.HandlerFunc
	}{
		"no validator":   {handler: func(w http.ResponseWriter, r *http.Request) { serve(w, r) }},
		"a weak ETag":    {handler: func(w http.ResponseWriter, r *http.Request) { serve(w, r, "ETag", `W/"1"`) }},
		"the route's no": {route: `, "slices": false`, handler: file.ServeHTTP},
		"it only says that it does ranges": {handler: func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("Range")
			file.ServeHTTP(w, r)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSwarm(t, members+c.route, c.handler)
			peers := s.crowd(2)
			expect(t, peers[0].get("/f"), whole(file), "fwd=")
			expect(t, peers[0].get("/f"), whole(file), "")
			swarmtest.Eventually(t, "it is shared", func() bool { return peers[1].get("/f", "Cache-Control", "only-if-cached").hit() })
			peers[1].expectRange(file, 3*slice, 3*slice+9, "hit")
		})
	}
}

func TestAFileWithOnlyADateIsSliced(t *testing.T) {
	file := &swarmtest.File{Length: 1 << 31}
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "f.bin", time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), file.Open())
	})
	s.join().expectRange(file, 1<<30, 1<<30+9, "fwd=miss")
	s.join().expectRange(file, 1<<30, 1<<30+9, "hit; detail=node")
	s.origin.Expect(t, 2)
}

func TestADownloadOutlastsAnOriginThatStumbles(t *testing.T) {
	file := &swarmtest.File{Length: 8 * slice}
	for name, stumble := range map[string]http.HandlerFunc{
		"a 503": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"a short body": func(w http.ResponseWriter, r *http.Request) {
			file.ServeHTTP(&shortWriter{ResponseWriter: w, left: 100_000}, r)
		},
		"another server's ETag": func(w http.ResponseWriter, r *http.Request) {
			other := &swarmtest.File{Length: file.Length}
			other.Version.Add(1)
			other.ServeHTTP(w, r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			var stumbles atomic.Int64
			s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
				if strings.HasPrefix(r.Header.Get("Range"), "bytes="+strconv.Itoa(3*slice)) && stumbles.Add(1) <= 2 {
					stumble(w, r)
				} else {
					file.ServeHTTP(w, r)
				}
			})
			p := s.join()
			p.expectRange(file, 0, 10, "") // With a head, the peer asks for ranges alone.
			expect(t, p.get("/f"), whole(file), "")
			if stumbles.Load() == 0 {
				t.Error("the origin never stumbled")
			}
		})
	}
}

type shortWriter struct {
	http.ResponseWriter
	left int
}

func (w *shortWriter) Write(p []byte) (int, error) {
	w.left -= len(p)
	if w.left < 0 {
		return 0, io.ErrShortWrite
	}
	return w.ResponseWriter.Write(p)
}

func TestAPersonalFileIsNotSliced(t *testing.T) {
	file := &swarmtest.File{Length: 4 * slice}
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private, max-age=300")
		file.ServeHTTP(w, r)
	})
	p := s.join()
	p.expectRange(file, slice, slice+9, "fwd=")
	expect(t, p.get("/f"), whole(file), "fwd=bypass; detail=private")
	if objects := p.Status().Objects; objects > 0 {
		t.Errorf("%d objects are kept", objects)
	}
}

func TestABodyThatProvesTooLargeEvictsNothing(t *testing.T) {
	large := swarmtest.Random(700 << 10)
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		body := large
		switch r.URL.Path {
		case "/stated":
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		case "/chunked":
		default:
			body = swarmtest.Random(90 << 10)
		}
		swarmtest.Static(body)(w, r)
	})
	p := s.start(onDisk(t, 1<<20))
	for i := range 10 {
		p.get("/" + strconv.Itoa(i))
	}
	expect(t, p.get("/stated"), large, "fwd=bypass; detail=too-large")
	expect(t, p.get("/chunked"), large, "fwd=miss") // Its header went out before that was known.
	expect(t, p.get("/chunked"), large, "fwd=bypass; detail=too-large")
	for i := range 10 {
		if r := p.get("/" + strconv.Itoa(i)); !r.hit() {
			t.Errorf("copy %d is gone: %s", i, r.status())
		}
	}
	swarmtest.Eventually(t, "the store is within its size", func() bool { return p.Status().StoreBytes <= 1<<20 })
}
