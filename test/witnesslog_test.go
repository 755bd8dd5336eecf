package test

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestAWitnessLogsWhyItCannotShareAndWhatToDo(t *testing.T) {
	body := swarmtest.Random(700 << 10)
	s := newSwarm(t, signed, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/guarded" && r.Header.Get("X-Admitted") == "" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		swarmtest.Static(body)(w, r)
	})
	admitted := func(c *crowdcache.Config) {
		next := c.Origin
		c.Origin = roundTripFunc(func(r *http.Request) (*http.Response, error) {
			r = r.Clone(r.Context())
			r.Header.Set("X-Admitted", "yes")
			return next.RoundTrip(r)
		})
	}
	var witnessLog, readerLog logBuffer
	s.join(witness(s.key), onDisk(t, 1<<20), witnessLog.attach)
	p := s.join(admitted, readerLog.attach)

	expect(t, p.get("/large"), body, "fwd=miss")
	witnessLog.await(t, "raise --store-size")
	readerLog.await(t, "too-large")
	expect(t, p.get("/guarded"), body, "fwd=miss")
	witnessLog.await(t, "turns this node away with 403")
}
