package emulator

import (
	_ "embed" // for the template
	"fmt"
	"html/template"
	"io"
	"math"
	"strconv"
	"strings"
)

//go:embed report.html
var reportTemplate string

// The plot area of a chart, in the units of its viewBox.
const plotLeft, plotTop, plotWidth, plotHeight = 48.0, 10.0, 440.0, 190.0

type chart struct {
	Title, Unit    string
	Lines          []line
	XTicks, YTicks []tick
}

type line struct {
	Name, Class string
	value       func(Point) float64 // NaN where there is none
	Points      string
}

type tick struct {
	At    float64
	Label string
}

// WriteReport writes one page that needs nothing else to show.
func (r *Result) WriteReport(w io.Writer) error {
	page, err := template.New("report").Parse(reportTemplate)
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
	charts := []*chart{
		{Title: "Origin requests", Unit: "a second", Lines: []line{
			{Name: "no cache", Class: "baseline", value: func(p Point) float64 { return p.Requests }},
			{Name: "crowdcache", Class: "main", value: func(p Point) float64 { return p.OriginRequests }},
		}},
		{Title: "Origin bandwidth", Unit: "Mbit/s", Lines: []line{
			{Name: "no cache", Class: "baseline", value: func(p Point) float64 { return p.Bytes * 8 / 1e6 }},
			{Name: "crowdcache", Class: "main", value: func(p Point) float64 { return p.OriginBytes * 8 / 1e6 }},
		}},
		{Title: "Latency", Unit: "ms to the last byte", Lines: []line{
			{Name: "no cache, origin idle", Class: "baseline", value: func(Point) float64 { return r.DirectLatencyMs }},
			{Name: "p99", Class: "worst", value: latency(func(q *Quantiles) float64 { return q.P99 })},
			{Name: "p50", Class: "main", value: latency(func(q *Quantiles) float64 { return q.P50 })},
		}},
		{Title: "Load per peer", Unit: "requests received a second", Lines: []line{
			{Name: "no cache: the origin", Class: "baseline", value: func(p Point) float64 { return p.Requests }},
			{Name: "hottest node", Class: "worst", value: func(p Point) float64 { return p.HottestLoad }},
			{Name: "mean node", Class: "main", value: func(p Point) float64 { return p.MeanLoad }},
		}},
	}
	for _, c := range charts {
		c.plot(r.Timeline)
	}
	return page.Execute(w, map[string]any{"Result": r, "Charts": charts})
}

func (c *chart) plot(points []Point) {
	highest := 0.0
	for _, l := range c.Lines {
		for _, p := range points {
			if v := l.value(p); v > highest {
				highest = v
			}
		}
	}
	x, xTicks := axis(points[len(points)-1].Second, func(share float64) float64 { return plotLeft + share*plotWidth })
	y, yTicks := axis(highest, func(share float64) float64 { return plotTop + (1-share)*plotHeight })
	c.XTicks, c.YTicks = xTicks, yTicks
	for i, l := range c.Lines {
		var pairs []string
		for _, p := range points {
			if v := l.value(p); !math.IsNaN(v) {
				pairs = append(pairs, fmt.Sprintf("%.1f,%.1f", x(p.Second), y(v)))
			}
		}
		if len(pairs) == 1 { // A round cap makes a dot of it.
			pairs = append(pairs, pairs[0])
		}
		c.Lines[i].Points = strings.Join(pairs, " ")
	}
}

// axis returns a scale from zero to a round number at or above most, and its ticks.
func axis(most float64, place func(share float64) float64) (scale func(float64) float64, ticks []tick) {
	most = max(most, 1e-3)
	step := math.Pow(10, math.Floor(math.Log10(most/6)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if most/(step*factor) <= 6 {
			step *= factor
			break
		}
	}
	steps := math.Ceil(most / step)
	scale = func(v float64) float64 { return math.Round(10*place(v/(steps*step))) / 10 }
	for i := range int(steps) + 1 {
		v := float64(i) * step
		ticks = append(ticks, tick{scale(v), strconv.FormatFloat(v, 'g', 6, 64)})
	}
	return scale, ticks
}
