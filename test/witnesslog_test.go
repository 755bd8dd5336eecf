package test

import (
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A logBook keeps what a peer logs. It is safe for concurrent use.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) option(c *crowdcache.Config) { c.Log = slog.New(slog.NewTextHandler(b, nil)) }

func (b *logBook) await(t *testing.T, words string) {
	t.Helper()
	swarmtest.Eventually(t, "the log says "+words, func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		return strings.Contains(b.text.String(), words)
	})
}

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
	var witnessLog, readerLog logBook
	s.join(witness(s.key), onDisk(t, 1<<20), witnessLog.option)
	p := s.join(admitted, readerLog.option)

	expect(t, p.get("/large"), body, "fwd=miss")
	witnessLog.await(t, "raise --store-size")
	readerLog.await(t, "too-large")
	expect(t, p.get("/guarded"), body, "fwd=miss")
	witnessLog.await(t, "turns this node away with 403")
}
