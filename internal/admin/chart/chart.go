// Package chart draws line charts as SVG, for pages that need no script.
package chart

import (
	_ "embed" // for the templates
	"fmt"
	"html/template"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

//go:embed chart.html
var templates string

// Page parses a page's template, which may use the templates "style", in its head, and
// "chart", with a plotted [Chart].
func Page(text string) (*template.Template, error) {
	return template.New("page").Parse(templates + text)
}

// The plot area of a chart, in the units of its viewBox.
const plotLeft, plotTop, plotWidth, plotHeight = 48.0, 10.0, 440.0, 190.0

// A Chart has lines over points of some type.
type Chart[Point any] struct {
	Title, Unit, XUnit string
	Lines              []Line[Point]
	Mirrored           bool   // x runs from right to left
	Log, LogX          bool   // y, or x, rises in powers of ten, from 1
	XTicks, YTicks     []Tick // set by Plot
}

// A Line is drawn in the style of its class: main, worst, baseline, second or third.
type Line[Point any] struct {
	Name, Class string
	Value       func(Point) float64 // NaN where there is none
	Points      string              // set by Plot
}

// A Tick is a mark on an axis.
type Tick struct {
	At    float64
	Label string
}

// Plot lays the chart out. The points are in the order of x, which is not negative.
func (c *Chart[Point]) Plot(points []Point, x func(Point) float64) {
	var widest, highest float64
	for _, p := range points {
		widest = max(widest, x(p))
		for _, l := range c.Lines {
			if v := l.Value(p); v > highest {
				highest = v
			}
		}
	}
	if highest == 0 {
		highest = 1
	}
	xAxis := axis
	if c.LogX {
		xAxis = logAxis
	}
	across, xTicks := xAxis(max(widest, 0.5), func(share float64) float64 {
		if c.Mirrored {
			share = 1 - share
		}
		return plotLeft + share*plotWidth
	})
	yAxis := axis
	if c.Log {
		yAxis = logAxis
	}
	down, yTicks := yAxis(highest, func(share float64) float64 { return plotTop + (1-share)*plotHeight })
	c.XTicks, c.YTicks = xTicks, yTicks
	for i, l := range c.Lines {
		var pairs []string
		for _, p := range points {
			if v := l.Value(p); !math.IsNaN(v) {
				pairs = append(pairs, fmt.Sprintf("%.1f,%.1f", across(x(p)), down(v)))
			}
		}
		if len(pairs) == 1 { // A round cap makes a dot of it.
			pairs = append(pairs, pairs[0])
		}
		c.Lines[i].Points = strings.Join(pairs, " ")
	}
}

// axis returns a scale from zero to a round number at or above most, and its ticks.
func axis(most float64, place func(share float64) float64) (scale func(float64) float64, ticks []Tick) {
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
		ticks = append(ticks, Tick{scale(v), strconv.FormatFloat(v, 'g', 6, 64)})
	}
	return scale, ticks
}

// logAxis returns a scale from one to a power of ten at or above most, and its ticks.
func logAxis(most float64, place func(share float64) float64) (scale func(float64) float64, ticks []Tick) {
	powers := max(math.Ceil(math.Log10(most)), 1)
	scale = func(v float64) float64 { return math.Round(10*place(math.Log10(max(v, 1))/powers)) / 10 }
	for i := range int(powers) + 1 {
		ticks = append(ticks, Tick{scale(math.Pow10(i)), strings.ReplaceAll(humanize.SI(math.Pow10(i), ""), " ", "")})
	}
	return scale, ticks
}
