package test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestADownloadEndsWhateverTheOriginDoesWithRanges(t *testing.T) {
	file := &swarmtest.File{Length: 6 * slice}
	var firstRange atomic.Int64
	for name, onRange := range map[string]http.HandlerFunc{
		"it refuses them": answerWith(403),
		"it sends 1 MiB at most": func(w http.ResponseWriter, r *http.Request) {
			var first, last int64
			_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+1<<20-1)))
			file.ServeHTTP(w, r)
		},
		"it limits their rate for two seconds": func(w http.ResponseWriter, r *http.Request) {
			firstRange.CompareAndSwap(0, time.Now().UnixMilli())
			if time.Now().UnixMilli()-firstRange.Load() < 2000 {
				w.WriteHeader(http.StatusTooManyRequests)
			} else {
				file.ServeHTTP(w, r)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			var hasHead atomic.Bool
			s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Range") == "" || !hasHead.Load() {
					file.ServeHTTP(w, r)
				} else {
					onRange(w, r)
				}
			})
			p := s.join()
			p.expectRange(file, 0, 10, "")
			hasHead.Store(true)
			expect(t, p.get("/f"), whole(file), "")
		})
	}
}

func TestABodyThatCannotEndIsNotBegun(t *testing.T) {
	inEveryTrustMode(t, 20*slice, func(t *testing.T, s *swarm, file *swarmtest.File) {
		t.Parallel()
		peers := s.crowd(2)
		peers[0].expectRange(file, 0, 100, "")
		if r := peers[0].get("/f", "Cache-Control", "only-if-cached"); r.StatusCode != 504 {
			t.Errorf("only-if-cached gives %d", r.StatusCode)
		}
		time.Sleep(1100 * time.Millisecond)
		file.Version.Add(1)
		for _, p := range peers {
			expect(t, p.get("/f"), whole(file), "")
		}
	})
}

func TestSeveralRangesDoNotCostTheWholeFile(t *testing.T) {
	file := &swarmtest.File{Length: 20 * slice}
	s := newSwarm(t, members, file.ServeHTTP)
	r := s.join().get("/f", "Range", "bytes=0-9,9000000-9000009")
	if r.StatusCode != 206 || !strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/byteranges") || file.Sent.Load() > 1000 {
		t.Errorf("got %d with %v, for %d bytes of the origin's", r.StatusCode, r.Header, file.Sent.Load())
	}
}

// The origin sends no slice until the caller has its bytes.
func TestASmallRangeDoesNotWaitForASlowSlice(t *testing.T) {
	file, answered := &swarmtest.File{Length: 20 * slice}, make(chan struct{})
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-Range") != "" {
			select {
			case <-answered:
			case <-r.Context().Done():
			}
		}
		file.ServeHTTP(w, r)
	})
	p := s.join()
	p.expectRange(file, slice-200, slice-100, "fwd=")
	close(answered)
	swarmtest.Eventually(t, "the slice has come", func() bool {
		return p.get("/f", "Range", "bytes=1000-1009", "Cache-Control", "only-if-cached").hit()
	})
}
