package emulator

import (
	"math"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/tools/liar"
)

// A Result is what a run measured. docs/emulator.md defines each figure.
type Result struct {
	Config Config  `json:"config"`
	RTTMs  float64 `json:"rttMs"`

	Peers       int                `json:"peers"`
	Requests    int                `json:"requests"`
	Failed      int                `json:"failed"`
	WrongBodies int                `json:"wrongBodies"`
	Lies        map[liar.Lie]int64 `json:"lies,omitempty"`
	// StaleReads is nil in a scenario whose origin never changes.
	StaleReads *int `json:"staleReads,omitempty"`

	OriginRequests      int64          `json:"originRequests"`
	OriginBytes         int64          `json:"originBytes"`
	LeastOriginRequests int            `json:"leastOriginRequests,omitempty"`
	Offload             float64        `json:"offload"`
	Misses              map[string]int `json:"misses"`
	Bytes               Bytes          `json:"bytes"`
	MostBrowserServes   float64        `json:"mostBrowserServes"`

	Seconds         float64   `json:"seconds"`
	SetupSeconds    float64   `json:"setupSeconds"`
	RateHeld        bool      `json:"rateHeld"`
	StartLagMs      Quantiles `json:"startLagMs"`
	LatencyMs       Quantiles `json:"latencyMs"`
	MissLatencyMs   Quantiles `json:"missLatencyMs"`
	DirectLatencyMs float64   `json:"directLatencyMs"`

	MessagesPerRequest float64 `json:"messagesPerRequest"`
	HottestNodeShare   float64 `json:"hottestNodeShare"`
	PeakMemoryMB       float64 `json:"peakMemoryMB"`
	LiveMemoryMB       float64 `json:"liveMemoryMB"`

	LoadDeviation float64         `json:"loadDeviation,omitempty"`
	BusiestLoad   float64         `json:"busiestLoad,omitempty"`
	Grid          *GridResult     `json:"grid,omitempty"`
	Purge         *PurgeResult    `json:"purge,omitempty"`
	Coherent      *CoherentResult `json:"coherent,omitempty"`

	Timeline []Point `json:"timeline"`
	// Variants has each design's result, if the scenario compares some. The other fields
	// are then the product's, but for Failed and WrongBodies, which count them all.
	Variants map[string]*Result `json:"variants,omitempty"`
}

// Bytes counts what callers read, by where it came from. Peer is straight from a
// browser.
type Bytes struct {
	Local  int64 `json:"local"`
	Peer   int64 `json:"peer"`
	Node   int64 `json:"node"`
	Origin int64 `json:"origin"`
}

// Total returns the sum.
func (b Bytes) Total() int64 { return b.Local + b.Peer + b.Node + b.Origin }

// Quantiles summarises times, in milliseconds.
type Quantiles struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	Max  float64 `json:"max"`
}

// A Point covers the interval that ends at Second. Its counts are per second.
type Point struct {
	Second         float64 `json:"second"`
	OriginRequests float64 `json:"originRequests"`
	OriginBytes    float64 `json:"originBytes"`
	// Requests and Bytes are what the origin would have had with no cache.
	Requests float64 `json:"requests"`
	Bytes    float64 `json:"bytes"`
	// LatencyMs is of the requests that ended in the interval, if any did.
	LatencyMs *Quantiles `json:"latencyMs,omitempty"`
	// MeanLoad and HottestLoad are messages received by a node.
	MeanLoad    float64 `json:"meanLoad"`
	HottestLoad float64 `json:"hottestLoad"`
	Replicas    int     `json:"replicas,omitempty"`
	Synchronous int     `json:"synchronous,omitempty"`
}

// maxLag is how late one request in a hundred may start for the rate to count as held.
const maxLag = 250 * time.Millisecond

func milliseconds(d time.Duration) float64 { return math.Round(float64(d)/1e4) / 100 }

func quantiles(times []time.Duration) Quantiles {
	if len(times) == 0 {
		return Quantiles{}
	}
	slices.Sort(times)
	at := func(share float64) float64 { return milliseconds(times[int(math.Ceil(share*float64(len(times))))-1]) }
	var mean float64
	for _, t := range times {
		mean += float64(t) / float64(len(times))
	}
	return Quantiles{milliseconds(time.Duration(mean)), at(0.5), at(0.99), at(1)}
}

func (r *Result) count(o outcome) {
	if o.failed {
		r.Failed++
	}
	if o.wrong {
		r.WrongBodies++
	}
}

func (r *run) result(m *monitor, direct, setup time.Duration) *Result {
	outcomes := slices.DeleteFunc(slices.Clone(r.outcomes), func(o outcome) bool { return o.vanished })
	requests := float64(max(len(outcomes), 1))
	messages, hottest := m.last.messagesSince(m.first)
	res := &Result{
		Config: r.cfg, RTTMs: milliseconds(r.cfg.RTT), Peers: r.cfg.Peers, Requests: len(outcomes),
		OriginRequests: m.last.originRequests - m.first.originRequests, OriginBytes: m.last.originBytes - m.first.originBytes,
		Misses:  map[string]int{},
		Bytes:   Bytes{r.local.Load(), r.fromPeers.Load(), r.fromNodes.Load(), r.fromOrigin.Load()},
		Seconds: m.last.at.Seconds(), SetupSeconds: setup.Seconds(), DirectLatencyMs: milliseconds(direct),
		MessagesPerRequest: float64(messages+m.last.signals) / requests, HottestNodeShare: float64(hottest) / requests,
		PeakMemoryMB: math.Round(float64(m.peak) / 1e6), LiveMemoryMB: math.Round(float64(liveMemory()) / 1e6), Timeline: m.points,
	}
	if r.cfg.URL == "" { // Otherwise the lifetimes are not known.
		res.LeastOriginRequests = r.plan.leastFetches()
	}
	if r.cfg.Scenario == "groups" {
		res.LoadDeviation, res.BusiestLoad = r.loadSpread()
	}
	res.Offload = 1 - float64(res.OriginRequests)/requests

	res.Lies = map[liar.Lie]int64{}
	for _, h := range r.liars {
		res.Lies[h.Lie] += h.Told()
	}

	var lags, latencies, misses []time.Duration
	ended := make([][]time.Duration, len(m.points))
	pointAt := func(t time.Duration) int {
		i, _ := slices.BinarySearchFunc(m.points, t.Seconds(), func(p Point, second float64) int { return int(math.Copysign(1, p.Second-second)) })
		return min(i, len(m.points)-1)
	}
	for _, o := range outcomes {
		if res.count(o); o.Source == policy.FromOrigin {
			res.Misses[string(o.Reason)]++
			misses = append(misses, o.latency)
		}
		res.MostBrowserServes = max(res.MostBrowserServes, float64(o.uploaded)/float64(max(o.size, 1)))
		lags, latencies = append(lags, o.lag), append(latencies, o.latency)
		due, end := &m.points[pointAt(o.at)], pointAt(o.at+o.latency)
		due.Requests += 1 / m.interval.Seconds()
		due.Bytes += float64(o.size) / m.interval.Seconds()
		ended[end] = append(ended[end], o.latency)
	}
	for i, times := range ended {
		if times != nil {
			m.points[i].LatencyMs = new(quantiles(times))
		}
	}
	res.StartLagMs, res.LatencyMs, res.MissLatencyMs = quantiles(lags), quantiles(latencies), quantiles(misses)
	res.RateHeld = res.StartLagMs.P99 <= milliseconds(maxLag)
	return res
}
