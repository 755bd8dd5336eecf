package test

import (
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// It is too long for Sign to sign whole, and for the sockets' buffers to hold.
const openedLength = 24*slice + 1

// onlyOnce serves a file to the first request, and has the others answered in another way.
func onlyOnce(others http.HandlerFunc) func(*swarmtest.File) http.HandlerFunc {
	return func(file *swarmtest.File) http.HandlerFunc {
		var requests atomic.Int64
		return func(w http.ResponseWriter, r *http.Request) {
			if requests.Add(1) == 1 {
				file.ServeHTTP(w, r)
			} else {
				others(w, r)
			}
		}
	}
}

func TestADownloadThatNeedsOnlyOneRequestGetsByWithOne(t *testing.T) {
	var etags atomic.Int64
	for name, others := range map[string]http.HandlerFunc{
		"a link for one use":    answerWith(http.StatusForbidden),
		"one connection a time": answerWith(http.StatusServiceUnavailable),
		"a new ETag each time": func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=300")
			w.Header().Set("ETag", `"other`+strconv.FormatInt(etags.Add(1), 10)+`"`)
			http.ServeContent(w, r, "f.bin", time.Time{}, (&swarmtest.File{Length: openedLength}).Open())
		},
	} {
		t.Run(name, func(t *testing.T) {
			inEveryTrustModeOf(t, openedLength, onlyOnce(others), func(t *testing.T, s *swarm, file *swarmtest.File) {
				expect(t, s.join().get("/f"), whole(file), "fwd=miss")
				// The others are for the head and the first slice, by this peer and by a witness.
				if requests := len(s.origin.Seen()); requests > 4 {
					t.Errorf("the origin got %d requests", requests)
				}
			})
		})
	}
}

func TestADownloadOutlastsItsLink(t *testing.T) {
	var expired atomic.Bool
	origin := func(file *swarmtest.File) http.HandlerFunc {
		expired.Store(false)
		return func(w http.ResponseWriter, r *http.Request) {
			if expired.Load() {
				w.WriteHeader(http.StatusForbidden)
			} else {
				file.ServeHTTP(w, r)
			}
		}
	}
	inEveryTrustModeOf(t, openedLength, origin, func(t *testing.T, s *swarm, file *swarmtest.File) {
		resp, err := (&http.Client{Transport: s.join().Transport()}).Get(s.origin.URL + "/f?X-Amz-Expires=1")
		swarmtest.Must(t, err)
		defer resp.Body.Close()
		start := make([]byte, 3*slice)
		_, err = io.ReadFull(resp.Body, start)
		swarmtest.Must(t, err)
		expired.Store(true)
		rest, err := io.ReadAll(resp.Body)
		expect(t, reply{resp, append(start, rest...), err}, whole(file), "")
	})
}

func TestAMemberCutsAllItsSlicesFromOneResponse(t *testing.T) {
	file := &swarmtest.File{Length: openedLength}
	s := newSwarm(t, members, file.ServeHTTP)
	for _, p := range s.crowd(2) {
		expect(t, p.get("/f"), whole(file), "")
	}
	s.origin.Expect(t, 2) // The other is for the head.
}
