package emulator

import (
	_ "embed" // for the template
	"io"
	"math"
	"slices"

	"github.com/crowdcache/crowdcache/internal/admin/chart"
)

//go:embed report.html
var reportTemplate string

// WriteReport writes one page that needs nothing else to show.
func (r *Result) WriteReport(w io.Writer) error {
	page, err := chart.Page(reportTemplate)
	if err != nil {
		return err
	}
	if r.Variants != nil {
		return page.Execute(w, map[string]any{"Result": r, "Charts": r.variantCharts()})
	}
	return page.Execute(w, map[string]any{"Result": r, "Charts": r.charts()})
}

func (r *Result) charts() []*chart.Chart[Point] {
	latency := func(pick func(*Quantiles) float64) func(Point) float64 {
		return func(p Point) float64 {
			if p.LatencyMs == nil {
				return math.NaN()
			}
			return pick(p.LatencyMs)
		}
	}
	type line = chart.Line[Point]
	charts := []*chart.Chart[Point]{
		{Title: "Origin requests", Unit: "a second", Lines: []line{
			{Name: "no cache", Class: "baseline", Value: func(p Point) float64 { return p.Requests }},
			{Name: "crowdcache", Class: "main", Value: func(p Point) float64 { return p.OriginRequests }},
		}},
		{Title: "Origin bandwidth", Unit: "Mbit/s", Lines: []line{
			{Name: "no cache", Class: "baseline", Value: func(p Point) float64 { return p.Bytes * 8 / 1e6 }},
			{Name: "crowdcache", Class: "main", Value: func(p Point) float64 { return p.OriginBytes * 8 / 1e6 }},
		}},
		{Title: "Latency", Unit: "ms to the last byte", Lines: []line{
			{Name: "no cache, origin idle", Class: "baseline", Value: func(Point) float64 { return r.DirectLatencyMs }},
			{Name: "p99", Class: "worst", Value: latency(func(q *Quantiles) float64 { return q.P99 })},
			{Name: "p50", Class: "main", Value: latency(func(q *Quantiles) float64 { return q.P50 })},
		}},
		{Title: "Load per peer", Unit: "requests received a second", Lines: []line{
			{Name: "no cache: the origin", Class: "baseline", Value: func(p Point) float64 { return p.Requests }},
			{Name: "hottest node", Class: "worst", Value: func(p Point) float64 { return p.HottestLoad }},
			{Name: "mean node", Class: "main", Value: func(p Point) float64 { return p.MeanLoad }},
		}},
	}
	points := r.Timeline
	if n := len(points); n > 2 && points[n-1].Second-points[n-2].Second < 0.9*points[0].Second {
		points = points[:n-1] // It was cut short, and would show every rate falling.
	}
	for _, c := range charts {
		c.XUnit = "seconds"
		c.Plot(points, func(p Point) float64 { return p.Second })
	}
	if r.Purge != nil {
		return slices.Insert(charts, 0, r.Purge.chart())
	}
	return charts
}

// variantCharts has a line for each variant, whose points have the same indexes.
func (r *Result) variantCharts() (charts []*chart.Chart[int]) {
	xUnit, perSecond := "seconds", 1.0
	if r.Grid != nil {
		xUnit, perSecond = "cycles", 1/cycle.Seconds()
	}
	indexes := make([]int, len(r.Timeline))
	for i := range indexes {
		indexes[i] = i
	}
	plot := func(title, unit string, log bool, value func(Point) float64) {
		c, names := &chart.Chart[int]{Title: title, Unit: unit, XUnit: xUnit, Log: log}, r.Config.variants()
		classes := []string{"baseline", "worst", "second", "third", ""}
		classes[len(names)-1] = "main"
		for i, name := range names {
			timeline := r.Variants[name].Timeline
			c.Lines = append(c.Lines, chart.Line[int]{Name: name, Class: classes[i], Value: func(i int) float64 {
				if i >= len(timeline) || timeline[i].LatencyMs == nil {
					return math.NaN()
				}
				return value(timeline[i])
			}})
		}
		c.Plot(indexes, func(i int) float64 { return r.Timeline[i].Second * perSecond })
		charts = append(charts, c)
	}
	if r.Grid != nil {
		plot("Mean wait", "cycles", true, func(p Point) float64 { return p.LatencyMs.Mean / r.Grid.CycleMs })
		plot("Replicas", "nodes", false, func(p Point) float64 { return float64(p.Replicas) })
		return charts
	}
	if r.Coherent != nil {
		plot("Mean latency", "ms", true, func(p Point) float64 { return p.LatencyMs.Mean })
		plot("Synchronous set", "edges", false, func(p Point) float64 { return float64(p.Synchronous) })
		plot("Database requests", "a second", false, func(p Point) float64 { return p.OriginRequests })
		return charts
	}
	plot("Origin requests", "a second", false, func(p Point) float64 { return p.OriginRequests })
	plot("Origin bandwidth", "Mbit/s", false, func(p Point) float64 { return p.OriginBytes * 8 / 1e6 })
	plot("Mean transfer time", "ms to the last byte", false, func(p Point) float64 { return p.LatencyMs.Mean })
	plot("Load per peer", "messages received a second", false, func(p Point) float64 { return p.MeanLoad })
	return charts
}
