package emulator

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/admin/chart"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	// firstRate is that of the crowd before the purge, in requests a second.
	firstRate = 200
	// pollPause is the time between two rounds of asking the peers what they serve.
	pollPause = 100 * time.Millisecond
	// purgeGoal is when nearly all should have stopped.
	purgeGoal = 2 * time.Second
)

// A PurgeResult says how a purge spread. Its times are from when it was made.
type PurgeResult struct {
	// Holders served the old copy just before, and StillServing did a minute after.
	Holders      int `json:"holders"`
	StillServing int `json:"stillServing"`
	// StoppedIn2s is a share of Holders.
	StoppedIn2s float64   `json:"stoppedIn2s"`
	StoppedMs   Quantiles `json:"stoppedMs"`
	// LastStaleReadMs is when the last request began that got the old body.
	LastStaleReadMs float64 `json:"lastStaleReadMs"`

	stopped []time.Duration // in order
}

// purge has one crowd spread the object, and a second start as it is changed and purged.
// The figures are of the second, but for failures.
func (r *run) purge(ctx context.Context, direct time.Duration, began time.Time, progress Progress) (*Result, error) {
	first := &run{swarm: r.swarm, plan: plan{objects: r.plan.objects, visits: slices.Clone(r.plan.visits)}}
	for i := range first.plan.visits {
		first.plan.visits[i].at = Config{Rate: firstRate}.due(i)
	}
	m := first.crowd(ctx, func(_ string, done, total int) { progress("the first crowd", done, total) })
	for _, n := range r.nodes {
		n.Engine().Flush(ctx)
	}
	before := first.result(m, direct, 0)
	r.local.Store(0)
	r.fromNodes.Store(0)
	r.fromOrigin.Store(0)

	target, err := policy.URLTarget(r.site, r.origin.url(0))
	if err != nil {
		return nil, err
	}
	holders := slices.DeleteFunc(slices.Clone(r.nodes), func(n *member) bool { return !r.servesOld(ctx, n) })
	p, failure := &PurgeResult{Holders: len(holders)}, make(chan error, 1)
	runtime.GC()
	r.origin.changed.Store(true)
	made := time.Now()
	r.requests.Go(func() { failure <- r.nodes[0].Purge(ctx, []digest.Key{target}) })
	r.requests.Go(func() { p.stopped = r.poll(ctx, holders, made) })
	m = r.crowd(ctx, progress)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := <-failure; err != nil {
		return nil, fmt.Errorf("purging: %w", err)
	}

	res := r.result(m, direct, r.start.Sub(began))
	res.addFailures(before)
	res.Purge, res.StaleReads = p, new(0)
	p.StillServing, p.StoppedIn2s, p.StoppedMs = p.Holders-len(p.stopped), p.stoppedBy(purgeGoal), quantiles(p.stopped)
	for _, o := range r.outcomes {
		if o.stale {
			*res.StaleReads++
			p.LastStaleReadMs = max(p.LastStaleReadMs, milliseconds(r.start.Sub(made)+o.at+o.lag))
		}
	}
	return res, nil
}

// poll returns when each holder was first seen not to serve the old copy. It uses the slice up.
func (r *run) poll(ctx context.Context, holders []*member, since time.Time) (stopped []time.Duration) {
	for len(holders) > 0 && time.Since(since) < requestTimeout && task.Sleep(ctx, pollPause) {
		holders = slices.DeleteFunc(holders, func(n *member) bool {
			if r.servesOld(ctx, n) {
				return false
			}
			stopped = append(stopped, time.Since(since))
			return true
		})
	}
	return stopped
}

// servesOld reports whether a node would answer its own caller with the old copy.
func (r *run) servesOld(ctx context.Context, n *member) bool {
	answer, hit := n.Engine().Hit(ctx, &policy.Request{Method: "HEAD", URL: r.origin.url(0)})
	if !hit {
		return false
	}
	defer answer.Response.Body.Close()
	return answer.Response.Header.Get("etag") == oldETag
}

func (p *PurgeResult) stoppedBy(t time.Duration) (share float64) {
	n, _ := slices.BinarySearch(p.stopped, t+1)
	return float64(n) / float64(max(p.Holders, 1))
}

func (p *PurgeResult) summary(staleReads int) Table {
	stale := humanize.Comma(int64(staleReads))
	if staleReads > 0 {
		stale += fmt.Sprintf(", the last begun at %.0f ms", p.LastStaleReadMs)
	}
	return Table{
		{"stopped serving within 2 s", fmt.Sprintf("%.2f%% of %s holders", 100*p.StoppedIn2s, humanize.Comma(int64(p.Holders))), ""},
		{"stopped p50, p99, last", fmt.Sprintf("%.0f ms, %.0f ms, %.0f ms", p.StoppedMs.P50, p.StoppedMs.P99, p.StoppedMs.Max), ""},
		{"still serving after a minute", humanize.Comma(int64(p.StillServing)), ""},
		{"stale reads", stale, ""},
	}
}

// chart has points of its own, as the spread is over within a few of the timeline's.
func (p *PurgeResult) chart() *chart.Chart[Point] {
	c := &chart.Chart[Point]{Title: "Still serving the old copy", Unit: "% of holders", XUnit: "seconds", Lines: []chart.Line[Point]{
		{Name: "expiry alone", Class: "baseline", Value: func(Point) float64 { return 100 }},
		{Name: "purge", Class: "main", Value: func(at Point) float64 {
			return 100 * (1 - p.stoppedBy(time.Duration(at.Second*float64(time.Second))))
		}},
	}}
	points, seconds := make([]Point, 2*samples+1), max(math.Ceil(p.StoppedMs.Max/1000), purgeGoal.Seconds())
	for i := range points {
		points[i].Second = seconds * float64(i) / (2 * samples)
	}
	c.Plot(points, func(at Point) float64 { return at.Second })
	return c
}
