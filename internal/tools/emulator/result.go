package emulator

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/tools/liar"
)

// A Result is what a run measured. docs/emulator.md defines each figure. One that the scenario
// does not measure is nil or zero here, and is left out of the JSON.
type Result struct {
	Config Config   `json:"config"`
	RTTMs  *float64 `json:"rttMs,omitempty"`
	Method Method   `json:"method"`

	Peers       int                `json:"peers"`
	Requests    int                `json:"requests"`
	Failed      int                `json:"failed"`
	WrongBodies *int               `json:"wrongBodies,omitempty"`
	StaleReads  *int               `json:"staleReads,omitempty"`
	Lies        map[liar.Lie]int64 `json:"lies,omitempty"`

	OriginRequests      int64          `json:"originRequests"`
	OriginBytes         int64          `json:"originBytes"`
	LeastOriginRequests int            `json:"leastOriginRequests,omitzero"`
	Offload             float64        `json:"offload"`
	Misses              map[string]int `json:"misses,omitzero"`
	Bytes               Bytes          `json:"bytes"`
	MostBrowserServes   *float64       `json:"mostBrowserServes,omitempty"`

	Seconds      float64 `json:"seconds"`
	SetupSeconds float64 `json:"setupSeconds"`
	*Pacing
	LatencyMs       Quantiles `json:"latencyMs"`
	MissLatencyMs   Quantiles `json:"missLatencyMs,omitzero"`
	DirectLatencyMs float64   `json:"directLatencyMs,omitzero"`

	MessagesPerRequest float64 `json:"messagesPerRequest"`
	HottestNodeShare   float64 `json:"hottestNodeShare"`
	PeakMemoryMB       float64 `json:"peakMemoryMB,omitzero"`
	LiveMemoryMB       float64 `json:"liveMemoryMB,omitzero"`

	LoadDeviation float64         `json:"loadDeviation,omitzero"`
	BusiestLoad   float64         `json:"busiestLoad,omitzero"`
	Grid          *GridResult     `json:"grid,omitempty"`
	Purge         *PurgeResult    `json:"purge,omitempty"`
	Coherent      *CoherentResult `json:"coherent,omitempty"`

	Timeline []Point `json:"timeline"`
	// Variants has each design's result, if the scenario compares some. The other fields
	// are then the product's, but for Failed and WrongBodies, which count them all.
	Variants map[string]*Result `json:"variants,omitempty"`
}

// Err reports the requests that failed or got a wrong body.
func (r *Result) Err() error {
	switch {
	case r.WrongBodies != nil && *r.WrongBodies > 0:
		return fmt.Errorf("%d requests failed, and %d got a wrong body", r.Failed, *r.WrongBodies)
	case r.Failed > 0:
		return fmt.Errorf("%d requests failed", r.Failed)
	}
	return nil
}

// Pacing says whether the machine started the requests on time.
type Pacing struct {
	RateHeld   bool      `json:"rateHeld"`
	StartLagMs Quantiles `json:"startLagMs"`
}

func newPacing(lags []time.Duration) *Pacing {
	lag := quantiles(lags)
	return &Pacing{RateHeld: lag.P99 <= milliseconds(maxLag), StartLagMs: lag}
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
	Second float64 `json:"second"`
	// Requests is what the origin would have had with no cache.
	Requests       float64 `json:"requests"`
	OriginRequests float64 `json:"originRequests"`
	*Bandwidth
	*Load
	// LatencyMs is of the requests that ended in the interval, if any did.
	LatencyMs   *Quantiles `json:"latencyMs,omitempty"`
	Replicas    int        `json:"replicas,omitzero"`
	Synchronous int        `json:"synchronous,omitzero"`
}

// Bandwidth is what the origin sent, and what it would have sent with no cache.
type Bandwidth struct {
	OriginBytes float64 `json:"originBytes"`
	Bytes       float64 `json:"bytes"`
}

// Load is the messages that a node received.
type Load struct {
	MeanLoad    float64 `json:"meanLoad"`
	HottestLoad float64 `json:"hottestLoad"`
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
		*r.WrongBodies++
	}
}

// addFailures counts another run's failures as this one's too.
func (r *Result) addFailures(other *Result) {
	r.Failed += other.Failed
	if other.WrongBodies != nil {
		r.WrongBodies = new(*r.WrongBodies + *other.WrongBodies)
	}
}

func (r *run) result(m *monitor, direct, setup time.Duration) *Result {
	outcomes := slices.DeleteFunc(slices.Clone(r.outcomes), func(o outcome) bool { return o.vanished })
	requests := float64(max(len(outcomes), 1))
	originRequests := m.last.originRequests - m.first.originRequests
	messages, hottest := m.last.messagesSince(m.first)
	res := &Result{
		Config:      r.cfg,
		RTTMs:       new(milliseconds(r.cfg.RTT)),
		Method:      r.method(),
		Peers:       r.cfg.Peers,
		Requests:    len(outcomes),
		WrongBodies: new(0),
		Lies:        map[liar.Lie]int64{},

		OriginRequests: originRequests,
		OriginBytes:    m.last.originBytes - m.first.originBytes,
		Offload:        1 - float64(originRequests)/requests,
		Misses:         map[string]int{},
		Bytes:          Bytes{r.local.Load(), r.fromPeers.Load(), r.fromNodes.Load(), r.fromOrigin.Load()},

		Seconds:         m.last.at.Seconds(),
		SetupSeconds:    setup.Seconds(),
		DirectLatencyMs: milliseconds(direct),

		MessagesPerRequest: float64(messages+m.last.signals) / requests,
		HottestNodeShare:   float64(hottest) / requests,
		PeakMemoryMB:       math.Round(float64(m.peak) / 1e6),
		LiveMemoryMB:       math.Round(float64(liveMemory()) / 1e6),
		Timeline:           m.timeline(outcomes),
	}
	if r.cfg.URL == "" { // Otherwise the lifetimes are not known.
		res.LeastOriginRequests = r.plan.leastFetches()
	}
	switch r.cfg.Scenario {
	case "groups":
		res.LoadDeviation, res.BusiestLoad = r.loadSpread()
	case "browsers":
		res.MostBrowserServes = new(mostServes(outcomes))
	}
	for _, h := range r.liars {
		res.Lies[h.Lie] += h.Told()
	}

	var lags, latencies, misses []time.Duration
	for _, o := range outcomes {
		res.count(o)
		lags = append(lags, o.lag)
		latencies = append(latencies, o.latency)
		if o.Source == policy.FromOrigin {
			res.Misses[string(o.Reason)]++
			misses = append(misses, o.latency)
		}
	}
	res.Pacing = newPacing(lags)
	res.LatencyMs = quantiles(latencies)
	res.MissLatencyMs = quantiles(misses)
	return res
}

// mostServes returns the most that one browser uploaded, in copies of its object.
func mostServes(outcomes []outcome) (most float64) {
	for _, o := range outcomes {
		most = max(most, float64(o.uploaded)/float64(max(o.size, 1)))
	}
	return most
}
