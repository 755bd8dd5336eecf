package emulator

import (
	_ "embed" // for the template
	"io"
	"math"

	"github.com/crowdcache/crowdcache/internal/chart"
)

//go:embed report.html
var reportTemplate string

// WriteReport writes one page that needs nothing else to show.
func (r *Result) WriteReport(w io.Writer) error {
	page, err := chart.Page(reportTemplate)
	if err != nil {
		return err
	}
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
	return page.Execute(w, map[string]any{"Result": r, "Charts": charts})
}
