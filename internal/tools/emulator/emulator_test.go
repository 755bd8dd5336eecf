package emulator_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/emulator"
	"github.com/crowdcache/crowdcache/internal/tools/liar"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

func run(t testing.TB, cfg emulator.Config) *emulator.Result {
	t.Helper()
	r, err := emulator.Run(t.Context(), cfg, func(string, int, int) {})
	swarmtest.Must(t, err)
	swarmtest.Must(t, r.Err())
	return r
}

// runVirtual runs on synctest's clock, where the shipped waits hold on any machine.
func runVirtual(t *testing.T, cfg emulator.Config) (r *emulator.Result) {
	t.Helper()
	cfg.OriginInMemory = true
	synctest.Test(t, func(t *testing.T) { r = run(t, cfg) })
	t.Log(r.Summary(), r.Misses)
	return r
}

func small(scenario string, peers int) emulator.Config {
	cfg := emulator.Defaults(scenario)
	cfg.Peers = peers
	cfg.Size = 50 << 10
	cfg.RTT = 20 * time.Millisecond
	cfg.Prefill = true
	return cfg
}

func TestThePapersMode(t *testing.T) {
	cfg := small("paper", 110)
	cfg.Trust, cfg.Reshare, cfg.Serves, cfg.Rate = "members", false, 10, 50
	if r := runVirtual(t, cfg); r.OriginRequests < 10 || r.OriginRequests > 12 || r.OriginBytes != r.OriginRequests*int64(cfg.Size) {
		t.Errorf("110 readers at 10 serves took %d requests and %d bytes", r.OriginRequests, r.OriginBytes)
	}
}

func TestAHotKeySpillsOutward(t *testing.T) {
	cfg := small("paper", 600)
	cfg.Rate = 100
	r := runVirtual(t, cfg)
	if r.Requests != 600 || r.OriginRequests != 2 || r.MessagesPerRequest > 15 || r.HottestNodeShare > 1 {
		t.Errorf("got %v", r.Summary())
	}

	var page bytes.Buffer
	swarmtest.Must(t, r.WriteReport(&page))
	if html := page.String(); strings.Count(html, "<svg") != 4 || strings.Contains(html, "NaN") || strings.Contains(html, "http") || !strings.Contains(html, "pre-filled") {
		t.Errorf("the report is %s", html)
	}
}

func TestABurstOnNodesThatJoinedForReal(t *testing.T) {
	cfg := small("burst", 40)
	cfg.Prefill, cfg.Loss = false, 0.01
	if r := runVirtual(t, cfg); r.OriginRequests != 2 {
		t.Errorf("got %v", r.Summary())
	}
}

func TestBrowsersServeEachOtherWithinTheirCount(t *testing.T) {
	cfg := small("browsers", 300)
	cfg.Rate, cfg.Serves, cfg.RTT = 60, 2, 10*time.Millisecond
	if r := runVirtual(t, cfg); r.Requests != 297 || r.Offload < 0.9 || r.Bytes.Peer < r.Bytes.Node || *r.MostBrowserServes > 2 {
		t.Errorf("got %v", r.Summary())
	}
}

func TestAMashupWithASigningOrigin(t *testing.T) {
	cfg := small("mashup", 100)
	cfg.Sign, cfg.Size, cfg.Rate = true, 4<<10, 100
	if r := runVirtual(t, cfg); r.LeastOriginRequests > 90 || float64(r.OriginRequests) > 1.25*float64(r.LeastOriginRequests) {
		t.Errorf("got %v", r.Summary())
	}
}

func TestTheOriginIsSparedWhenHalfTheNodesVanish(t *testing.T) {
	cfg := small("churn", 200)
	cfg.Rate = 50
	if r := runVirtual(t, cfg); r.Requests < 120 || r.Requests > 180 || r.Offload < 0.95 {
		t.Errorf("got %v", r.Summary())
	}
}

func TestTheUsersOwnOrigin(t *testing.T) {
	var version atomic.Int64
	origin := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/missing" {
			w.WriteHeader(http.StatusNotFound)
		}
		w.Header().Set("Cache-Control", r.FormValue("control"))
		fmt.Fprint(w, "version ", version.Add(1))
	})
	cfg := small("paper", 20)
	for control, want := range map[string]int64{"max-age=60": 2, "private": 20} {
		cfg.URL = origin.URL + "/?control=" + control
		before := len(origin.Seen()) + 1 // and the probe
		r := run(t, cfg)
		warned := strings.Contains(strings.Join(r.Notes(), ""), "cannot be shared")
		if seen := len(origin.Seen()) - before; r.OriginRequests != want || int64(seen) != want || warned != (want == 20) {
			t.Errorf("%s: the origin saw %d; %v %v", control, seen, r.Summary(), r.Notes())
		}
	}
	cfg.URL = origin.URL + "/missing"
	if _, err := emulator.Run(t.Context(), cfg, nil); err == nil || !strings.Contains(err.Error(), "404") {
		t.Errorf("a missing page: %v", err)
	}
}

func TestAmongLiarsEveryBodyIsRightAndTheOriginIsSpared(t *testing.T) {
	cfg := small("hostile", 500)
	cfg.Rate = 30
	r := runVirtual(t, cfg)
	// Which liars a crowd this small meets is chance.
	maps.DeleteFunc(r.Lies, func(_ liar.Lie, told int64) bool { return told == 0 })
	if len(r.Lies) < 5 || r.Requests != 500 || r.Offload < 0.95 {
		t.Errorf("got %v", r.Summary())
	}
}

func TestAPurgeStopsEveryHolderAndSparesTheOrigin(t *testing.T) {
	cfg := small("purge", 50)
	cfg.Rate, cfg.RTT = 100, 10*time.Millisecond
	r := runVirtual(t, cfg)
	if p := r.Purge; p.Holders != 50 || p.StoppedIn2s != 1 || p.StoppedMs.Max > 200 {
		t.Errorf("the holders did not all stop at once: %v", r.Summary())
	}
	// Only a request that sets out while the purge is on its way may get the old body. The tree is random, and
	// each of its hops that needs a new connection takes some round trips more.
	if r.Requests != 50 || r.Purge.LastStaleReadMs >= r.Purge.StoppedMs.Max {
		t.Errorf("the old body was read after the purge: %v", r.Summary())
	}
	if r.OriginRequests < 1 || r.OriginRequests > 3 {
		t.Errorf("the new body was not fetched once and shared: %v", r.Summary())
	}
	var page bytes.Buffer
	swarmtest.Must(t, r.WriteReport(&page))
	if html := page.String(); strings.Count(html, "<svg") != 5 || strings.Contains(html, "NaN") || !strings.Contains(html, "stale reads") {
		t.Errorf("the report is %s", html)
	}
}

func TestReplicasFollowARegionalCrowd(t *testing.T) {
	cfg := emulator.Defaults("regional")
	cfg.Peers = 400
	r := run(t, cfg)
	fixed, demand := r.Variants["fixed"], r.Variants["demand"]
	if 2*demand.LatencyMs.P50 > fixed.LatencyMs.P50 || fixed.Requests != demand.Requests || r.Variants["none"].Offload != 0 {
		t.Errorf("got %v", r.Summary())
	}
	for _, c := range demand.Grid.Crowds {
		if c.RecoveryCycles == nil || *c.RecoveryCycles > 100 || c.ReplicasLast < 2*c.ReplicasBefore || 2*c.ReplicasAfter > c.ReplicasLast {
			t.Errorf("got %v", r.Summary())
		}
	}
	var page bytes.Buffer
	swarmtest.Must(t, r.WriteReport(&page))
	if html := page.String(); strings.Count(html, "<figure>") != len(r.Grid.Frames) || len(r.Grid.Frames) < 5 || strings.Contains(html, "NaN") {
		t.Errorf("the report is %s", html)
	}
}

func TestAGroupSparesMessagesAndTheOrigin(t *testing.T) {
	cfg := small("groups", 5)
	cfg.Rate, cfg.Size, cfg.RTT = 50, 10<<10, 20*time.Millisecond
	r := runVirtual(t, cfg)
	none, dht, icp, group := r.Variants["none"], r.Variants["dht"], r.Variants["icp"], r.Variants["groups-copy"]
	if dht.OriginRequests >= none.OriginRequests || group.MessagesPerRequest > dht.MessagesPerRequest/2 {
		t.Errorf("beside the DHT: %v", r.Summary())
	}
	if none.MessagesPerRequest > 0 || group.MessagesPerRequest > icp.MessagesPerRequest/2 || group.OriginRequests >= icp.OriginRequests {
		t.Errorf("got %v", r.Summary())
	}
}

// It runs on synctest's clock, where a delay is exact on any machine.
func TestTheAdaptiveThresholdIsNeverStaleAndNearTheBest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := emulator.Defaults("coherent")
		cfg.Peers, cfg.Rate, cfg.Requests, cfg.Seed = 4, 60, 4500, 3
		r := run(t, cfg)
		for name, v := range r.Variants {
			if *v.StaleReads > 0 || v.Coherent.Failovers == 0 {
				t.Errorf("%s: got %v", name, r.Summary())
			}
		}
		for i, p := range r.Coherent.Phases {
			if p.SettledMs > 1.15*r.Coherent.Best(i).SettledMs || p.Changes > 1 {
				t.Errorf("phase %d: got %v", i, r.Summary())
			}
		}
		var page bytes.Buffer
		swarmtest.Must(t, r.WriteReport(&page))
		if html := page.String(); strings.Count(html, "<svg") != 3 || strings.Contains(html, "NaN") || len(r.Variants) != 4 {
			t.Errorf("the report is %s", html)
		}
		if *r.Coherent.StaleWithoutLeases == 0 {
			t.Error("no read was stale even with leases off")
		}
	})
}

func TestAResultSaysWhatWasModelledAndLeavesOutWhatWasNotMeasured(t *testing.T) {
	paper := small("paper", 10)
	changed := paper
	changed.Serves, changed.Trust = 3, "members"
	regional := emulator.Defaults("regional")
	regional.Peers = 400
	coherent := emulator.Defaults("coherent")
	coherent.Peers, coherent.Requests = 3, 150
	groups := small("groups", 3)
	groups.Size = 1 << 10

	for _, c := range []struct {
		cfg        emulator.Config
		says, omit []string
	}{
		{paper, []string{"Real: each node's engine", "shipped ones: stores of 64 MiB"}, []string{"mostBrowserServes", "staleReads"}},
		{changed, []string{"trust members, not signed; serves 3, not 20"}, nil},
		{small("browsers", 10), []string{"the browsers, which are Go code"}, nil},
		{groups, []string{"replicas false, not true", "beta 6, not 4", "no DHT walk", "ICP"}, nil},
		{regional, []string{"no DHT, store or link", "upper 60, not 20"}, []string{
			"rateHeld", "startLagMs", "wrongBodies", "misses", "missLatencyMs", "directLatencyMs", "rttMs", "meanLoad", "peakMemoryMB",
		}},
		{coherent, []string{"the database, which takes 2ms"}, []string{"misses", "missLatencyMs", "directLatencyMs", "rttMs", "meanLoad", "liveMemoryMB"}},
	} {
		var r *emulator.Result
		if c.cfg.Scenario == "regional" {
			r = run(t, c.cfg)
		} else {
			r = runVirtual(t, c.cfg)
		}
		notes := strings.Join(r.Notes(), "\n")
		for _, text := range c.says {
			if !strings.Contains(notes, text) {
				t.Errorf("%s does not say %q:\n%s", c.cfg.Scenario, text, notes)
			}
		}
		figures, err := json.Marshal(r)
		swarmtest.Must(t, err)
		for _, name := range c.omit {
			if strings.Contains(string(figures), strconv.Quote(name)) {
				t.Errorf("%s gives %s", c.cfg.Scenario, name)
			}
		}
	}
}
