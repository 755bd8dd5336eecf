package emulator

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// requestTimeout is when a request counts as failed.
const requestTimeout = time.Minute

// Progress is told how far a phase has come. It is called from one goroutine at a time.
type Progress func(phase string, done, total int)

// An outcome is how one visit went.
type outcome struct {
	policy.Outcome
	// lag is how late the machine started it, and latency the time from when it was
	// due to its last byte, lag included.
	at, lag, latency time.Duration
	size             int64
	uploaded         int64 // by a browser, in all
	failed, wrong    bool
	stale            bool // its body was the origin's before a change
	vanished         bool // its node went while it was under way
}

type run struct {
	*swarm
	plan     plan
	start    time.Time
	outcomes []outcome
	finished atomic.Int64
	// requests ends with the last byte, and browsers when the last one has left.
	requests, browsers sync.WaitGroup
}

// Run runs a scenario.
func Run(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	if cfg.variants() != nil {
		return compare(ctx, cfg, progress)
	}
	return runPeers(ctx, cfg, progress)
}

// runPeers runs a scenario, or one variant of it, on real peers.
func runPeers(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	began, random := time.Now(), rand.New(rand.NewPCG(cfg.Seed, 0))
	r := &run{swarm: &swarm{cfg: cfg, net: &memnet.Network{RTT: cfg.RTT, Loss: cfg.Loss}}, plan: newPlan(cfg, random)}
	var err error
	r.origin, err = newOrigin(ctx, cfg, r.plan)
	if err != nil {
		return nil, err
	}
	defer r.origin.close()
	key, err := r.makeSite()
	if err != nil {
		return nil, err
	}
	direct, err := r.probe(ctx)
	if err != nil && ctx.Err() == nil {
		return nil, fmt.Errorf("the origin does not serve %s: %w", r.origin.url(0), err)
	}

	defer r.close()
	if err := r.swarm.start(ctx, key, r.plan.lies, random, progress); err != nil {
		return nil, err
	}
	if cfg.Rate == 0 {
		warmHeap(cfg.Peers * (cfg.Size + 200<<10))
	}
	runtime.GC() // of what setting up has left
	if q, _ := policy.Match(r.site, &policy.Request{Method: "GET", URL: r.origin.url(0)}); q != nil {
		defer r.attack(ctx, q.Key)()
	}
	if cfg.Scenario == "purge" {
		return r.purge(ctx, direct, began, progress)
	}
	m := r.crowd(ctx, progress)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return r.result(m, direct, r.start.Sub(began)), nil
}

func (r *run) makeSite() (ed25519.PrivateKey, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	match, _, _ := strings.Cut(r.origin.url(0), "#")
	if r.cfg.URL == "" {
		match = strings.TrimSuffix(match, "0") + "*"
	}
	route := fmt.Sprintf(`"match": %q, "serves": %d, "reshare": %t, "trust": %q`, match, r.cfg.Serves, r.cfg.Reshare, r.cfg.Trust)
	if r.cfg.URL != "" {
		route += `, "maxAge": 3600` // The built-in origin states lifetimes, and the user's may not.
	}
	file := fmt.Appendf(nil, `{"site": "emulated", "keys": [%q], "placement": {%s}, "routes": [{%s}]}`,
		site.FormatKey(public), r.cfg.placement(), route)
	r.site, err = site.Parse("the run's site file", file, nil)
	if err != nil || r.cfg.URL != "" {
		return key, err
	}
	return key, r.origin.serve(r.plan, file, key)
}

// probe times one request to the idle origin, which no figure counts.
func (r *run) probe(ctx context.Context) (time.Duration, error) {
	start := time.Now()
	_, err := r.direct(ctx, 0, new(outcome))
	return time.Since(start), err
}

// crowd makes every visit when it is due.
func (r *run) crowd(ctx context.Context, progress Progress) *monitor {
	r.outcomes, r.start = make([]outcome, len(r.plan.visits)), time.Now()
	m := r.newMonitor()
	stopMonitor := m.watch(func() { progress("requests", int(r.finished.Load()), len(r.outcomes)) })

	staying, leave := context.WithCancel(ctx)
	surviving, vanish := context.WithCancel(ctx)
	defer vanish()
	for i, v := range r.plan.visits {
		if !task.Sleep(ctx, time.Until(r.start.Add(v.at))) {
			break
		}
		if r.plan.leaving != nil && v.at >= r.plan.leaveAt && surviving.Err() == nil {
			r.vanish(vanish)
		}
		o := &r.outcomes[i]
		r.requests.Add(1)
		switch {
		case v.peer >= len(r.nodes):
			r.browsers.Go(func() { r.browse(ctx, staying, v, o) })
		case r.plan.leaving[v.peer]:
			go r.request(surviving, r.nodes[v.peer].Engine(), v, v.at, o)
		default:
			go r.request(ctx, r.nodes[v.peer].Engine(), v, v.at, o)
		}
	}
	r.requests.Wait()
	stopMonitor()
	leave()
	r.browsers.Wait()
	return m
}

func (r *run) vanish(cancelRequests func()) {
	cancelRequests()
	for i := range r.plan.leaving {
		r.nodes[i].host.Vanish()
	}
}

// browse is a browser's stay. Its request is due once it has attached, as a page's
// is after "ready".
func (r *run) browse(ctx, staying context.Context, v visit, o *outcome) {
	lag := time.Since(r.start) - v.at
	b := r.newBrowser(v)
	select {
	case <-b.attached:
	case <-ctx.Done():
	}
	r.request(ctx, b.visitor, v, time.Since(r.start)-lag, o)
	task.Sleep(staying, v.stay)
	b.close()
	o.uploaded = b.uploaded.Load()
}

// A requester is a node's engine, or a browser.
type requester interface {
	Do(context.Context, *policy.Request) (engine.Answer, error)
}

func (r *run) request(ctx context.Context, e requester, v visit, due time.Duration, o *outcome) {
	defer r.requests.Done()
	defer r.finished.Add(1)
	o.at, o.lag = v.at, time.Since(r.start)-due
	limited, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	req := &policy.Request{Method: "GET", URL: r.origin.url(v.object), Header: policy.Header{}}
	answer, err := e.Do(limited, req)
	var right bool
	o.Outcome = answer.Outcome
	switch {
	case err != nil:
	case answer.Response == nil:
		right, err = r.direct(limited, v.object, o)
	default:
		right, err = r.read(answer.Response, v.object, o)
	}
	o.latency = time.Since(r.start) - due
	o.vanished = err != nil && ctx.Err() != nil
	o.failed, o.wrong = err != nil && !o.vanished, err == nil && !right
	if o.Source == policy.FromOrigin {
		r.count(o.Source, o.size)
	}
}

func (r *run) direct(ctx context.Context, object int, o *outcome) (right bool, err error) {
	resp, err := nethttp.Origin{RoundTripper: r.origin}.Fetch(ctx, policy.Fetch{Method: "GET", URL: r.origin.url(object)})
	if err != nil {
		return false, err
	}
	return r.read(resp, object, o)
}

func (r *run) read(resp *engine.Response, object int, o *outcome) (right bool, err error) {
	defer resp.Body.Close()
	if to := resp.Header.Get("location"); resp.Status/100 == 3 {
		return false, fmt.Errorf("it redirects to %q; use that URL", to)
	}
	if resp.Status != 200 {
		return false, fmt.Errorf("the status is %d", resp.Status)
	}
	etag := resp.Header.Get("etag")
	o.stale = r.origin.changed.Load() && etag == oldETag
	o.size, right, err = r.origin.check(object, etag, resp.Body)
	return right, err
}
