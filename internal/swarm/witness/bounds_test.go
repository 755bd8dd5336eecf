package witness

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// siteOnly is an engine that is asked for nothing but its site.
type siteOnly struct {
	Engine
	site *site.Site
}

func (e siteOnly) Site() *site.Site { return e.site }

func serverWithRate(t *testing.T, rate float64) *Server {
	engine := siteOnly{site: swarmtest.Site(t, `{"site": "a", "routes": [{"match": "https://a.example/*"}]}`)}
	s, err := NewServer(Config{Rate: rate, Engine: engine}, rpc.NewServer(nil, nil, nil))
	swarmtest.Must(t, err)
	return s
}

func isBusy(err error) bool {
	var refusal *wire.Refusal
	return errors.As(err, &refusal) && refusal.Code == wire.Busy
}

func discardReply(wire.Message) error { return nil }

// expectRate checks that 4 seconds' worth is allowed at once, and then a second's worth after a second.
func expectRate(t *testing.T, perSecond int, allow func(n int) bool) {
	t.Helper()
	for _, want := range []int{4 * perSecond, perSecond} {
		got := 0
		for got <= want && allow(got) {
			got++
		}
		if got != want {
			t.Errorf("%d were allowed, want %d", got, want)
		}
		time.Sleep(time.Second)
	}
}

func TestAWitnessFetchesFromOneOriginAtItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serverWithRate(t, DefaultRate)
		expectRate(t, 400, func(n int) bool {
			return s.limits.allowFetch(wire.Contact{ID: wire.PeerID(fmt.Sprint(n))}, "https://a.example/")
		})
	})
}

func TestOneNodeMayCauseHalfOfAWitnesssFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serverWithRate(t, 80)
		expectRate(t, 40, func(int) bool { return s.limits.allowFetch(wire.Contact{ID: "node"}, "https://a.example/") })
	})
}

func TestOneBrowserMayCauseAnEighthOfAWitnesssFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serverWithRate(t, 80)
		// No route names this, so a request that is allowed goes no further.
		m := &wire.Witness{Fetch: policy.Fetch{Method: "GET", URL: "https://b.example/"}}
		expectRate(t, 10, func(int) bool {
			return !isBusy(s.HandleOwnBrowser(t.Context(), wire.Contact{ID: "browser", Browser: true}, m, discardReply))
		})
	})
}

func TestBeyond256FetchesInProgressAWitnessIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, letGo, results := serverWithRate(t, DefaultRate), make(chan struct{}), make(chan error, 256)
		held := func(ctx context.Context) (*fmd.FMD, error) {
			<-letGo
			return new(fmd.FMD), ctx.Err()
		}
		quick := func(context.Context) (*fmd.FMD, error) { return new(fmd.FMD), nil }
		for range 256 {
			go func() { results <- s.work(t.Context(), discardReply, held) }()
		}
		synctest.Wait()
		if err := s.work(t.Context(), discardReply, quick); !isBusy(err) {
			t.Errorf("one more got %v", err)
		}
		close(letGo)
		for range 256 {
			swarmtest.Must(t, <-results)
		}
		swarmtest.Must(t, s.work(t.Context(), discardReply, quick))
	})
}
