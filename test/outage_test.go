package test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const staleRoute = signed + `, "staleIfError": 600`

// An outage has an origin whose responses last a second, until it is given a way to fail.
type outage struct {
	*swarm
	witness *peer
	file    *swarmtest.File
	failure atomic.Pointer[http.HandlerFunc]
}

func newOutage(t *testing.T, settings, route, control string, length int64) *outage {
	o := &outage{file: &swarmtest.File{Length: length}}
	o.swarm = newSwarm(t, route, func(w http.ResponseWriter, r *http.Request) {
		if fail := o.failure.Load(); fail != nil {
			(*fail)(w, r)
			return
		}
		w.Header().Set("Cache-Control", "max-age=1"+control)
		o.file.ServeHTTP(w, r)
	})
	if settings != "" {
		o.site = o.parseSite(settings, route, o.key)
	}
	o.witness = o.join(witness(o.key))
	expect(t, o.witness.get("/f"), whole(o.file), "fwd=")
	return o
}

func (o *outage) begin(failure http.HandlerFunc) {
	time.Sleep(1100 * time.Millisecond)
	o.failure.Store(&failure)
}

func answerWith(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "down", status) }
}

func (o *outage) expectStale(r reply, body []byte) {
	o.t.Helper()
	expect(o.t, r, body, "hit")
	if !strings.Contains(r.status(), "ttl=-") {
		o.t.Errorf("it is not marked as stale: %s", r.status())
	}
}

func TestANewcomerGetsTheLastCopyWhileTheOriginFails(t *testing.T) {
	for name, failure := range map[string]http.HandlerFunc{
		"503":     answerWith(503),
		"429":     answerWith(429),
		"a reset": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		for _, length := range []int64{1000, 100_000, 4 * slice} {
			t.Run(fmt.Sprint(name, ", ", length), func(t *testing.T) {
				t.Parallel()
				o := newOutage(t, "", staleRoute, "", length)
				o.begin(failure)
				o.expectStale(o.join().get("/f", "User-Agent", "any"), whole(o.file))
				o.expectStale(o.join().get("/f", "Range", "bytes=10-19"), o.file.Bytes(10, 20))

				// The first newcomer has become a holder.
				swarmtest.Must(t, o.witness.Close())
				late := o.start(func(c *crowdcache.Config) { c.Bootstrap = o.peers[1].Status().Addrs })
				swarmtest.Eventually(t, "it has joined", func() bool { return late.Status().RoutingTable > 0 })
				o.expectStale(late.get("/f"), whole(o.file))
			})
		}
	}
}

func TestOnePeerAtATimeRetriesAndAllRecover(t *testing.T) {
	const term = 1250 * time.Millisecond
	o := newOutage(t, `"waitMs": 5000, "leaseWaitMs": 5000,`, staleRoute, "", 100_000)
	peers := o.crowd(8)
	o.begin(answerWith(503))
	began, before := time.Now(), len(o.origin.Seen())
	var crowd sync.WaitGroup
	for _, p := range peers {
		crowd.Go(func() {
			for range 30 {
				o.expectStale(p.get("/f"), whole(o.file))
				time.Sleep(100 * time.Millisecond)
			}
		})
	}
	crowd.Wait()
	if retries, most := len(o.origin.Seen())-before, 1+int(time.Since(began)/term); retries < 2 || retries > most {
		t.Errorf("the origin saw %d requests, want 2 to %d", retries, most)
	}

	o.file.Version.Add(1)
	o.failure.Store(nil)
	for _, p := range peers {
		p.await("/f", string(whole(o.file)))
	}
}

// The origin answers nothing until every peer has had the stale copy.
func TestAnOriginThatHangsCountsAsFailingAndMayStillRenewTheCopy(t *testing.T) {
	o := newOutage(t, `"waitMs": 2000, "leaseWaitMs": 4000,`, staleRoute, "", 100_000)
	peers, old, wake := o.crowd(4), whole(o.file), make(chan struct{})
	o.begin(func(w http.ResponseWriter, r *http.Request) {
		<-wake
		o.file.ServeHTTP(w, r)
	})
	o.file.Version.Add(1)
	before := len(o.origin.Seen())
	var crowd sync.WaitGroup
	for _, p := range append(peers, peers...) {
		crowd.Go(func() { o.expectStale(p.get("/f"), old) })
	}
	crowd.Wait()
	retries := len(o.origin.Seen()) - before
	close(wake)
	if retries != 1 {
		t.Errorf("the origin saw %d requests", retries)
	}
	swarmtest.Eventually(t, "the slow fetch has renewed it", func() bool {
		return string(o.witness.get("/f", "Cache-Control", "only-if-cached").body) == string(whole(o.file))
	})
}

func TestWhatKeepsAStaleCopyFromStandingIn(t *testing.T) {
	for name, c := range map[string]struct {
		route, control string
		status         int
		header         []string
		purge          bool
	}{
		"no staleIfError":   {route: signed, status: 503},
		"its time is up":    {route: signed + `, "staleIfError": 1`, status: 503},
		"must-revalidate":   {route: staleRoute, control: ", must-revalidate", status: 503},
		"a purge":           {route: staleRoute, status: 503, purge: true},
		"a hard reload":     {route: staleRoute, status: 503, header: []string{"Cache-Control", "no-cache"}},
		"the page has gone": {route: staleRoute, status: 404},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newOutage(t, "", c.route, c.control, 100_000)
			time.Sleep(time.Second)
			if c.purge {
				err := o.witness.Purge(t.Context(), o.origin.URL+"/f")
				swarmtest.Must(t, err)
			}
			o.begin(answerWith(c.status))
			for _, p := range []*peer{o.join(), o.witness} {
				expect(t, p.get("/f", c.header...), "down\n", "fwd=")
			}
		})
	}
}

func TestWhatTheOriginHasWithdrawnDoesNotStandIn(t *testing.T) {
	for name, withdrawal := range map[string]http.HandlerFunc{
		"403":     answerWith(403),
		"404":     answerWith(404),
		"410":     answerWith(410),
		"private": func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "private") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newOutage(t, "", staleRoute, "", 1000)
			p := o.join()
			expect(t, p.get("/f"), whole(o.file), "")
			o.begin(withdrawal)
			p.get("/f")
			down := answerWith(503)
			o.failure.Store(&down)
			for range 2 {
				if r := p.get("/f"); r.StatusCode == 200 {
					t.Errorf("the old copy is back: %s", r.status())
				}
			}
		})
	}
}
