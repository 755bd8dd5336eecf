package crowd

import (
	_ "embed" // for the template
	"io"
	"math"
	"slices"

	"github.com/crowdcache/crowdcache/internal/admin/chart"
)

//go:embed report.html
var reportTemplate string

// chartPoints is about how many points a chart over time gets.
const chartPoints = 100

// WriteReport writes one page that needs nothing else to show.
func (r *Result) WriteReport(w io.Writer) error {
	page, err := chart.Page(reportTemplate)
	if err != nil {
		return err
	}
	return page.Execute(w, map[string]any{"Result": r, "ByRate": r.chartsByRate(), "ByTime": r.chartsByTime()})
}

// plot has a line for each variant. A point is its own place on the x axis.
func (r *Result) plot(c *chart.Chart[float64], points []float64, value func(f *Figures, x float64) float64) *chart.Chart[float64] {
	classes := map[string]string{Plain: "baseline", Tag: "second", Front: "main"}
	for _, name := range r.Config.Variants {
		line := chart.Line[float64]{Name: name, Class: classes[name], Value: func(x float64) float64 { return value(r.Variants[name], x) }}
		c.Lines = append(c.Lines, line)
	}
	c.Plot(points, func(x float64) float64 { return x })
	return c
}

func (r *Result) chartsByRate() []*chart.Chart[float64] {
	if !r.Config.Highest {
		return nil
	}
	var rates []float64
	for _, f := range r.Variants {
		for _, t := range f.Trials {
			rates = append(rates, t.Rate)
		}
	}
	slices.Sort(rates)
	rates = slices.Compact(rates)

	plot := func(title, unit string, log bool, value func(Trial) float64) *chart.Chart[float64] {
		c := &chart.Chart[float64]{Title: title, Unit: unit, XUnit: "new visitors a second", Log: log, LogX: rates[0] >= 1}
		return r.plot(c, rates, func(f *Figures, rate float64) float64 {
			i := slices.IndexFunc(f.Trials, func(t Trial) bool { return t.Rate == rate })
			if i < 0 {
				return math.NaN()
			}
			return value(f.Trials[i])
		})
	}
	return []*chart.Chart[float64]{
		plot("Load time", "seconds for the median first page", false, func(t Trial) float64 { return t.LoadMs.P50 / 1000 }),
		plot("Paid bytes", "KB a visit", true, func(t Trial) float64 { return t.PaidBytesPerVisit / 1000 }),
	}
}

func (r *Result) chartsByTime() []*chart.Chart[float64] {
	length := 0
	for _, f := range r.Variants {
		length = max(length, len(f.Timeline))
	}
	step := 1 + length/chartPoints
	var ends []float64
	for end := step; end <= length; end += step {
		ends = append(ends, float64(end))
	}

	// Each point is the mean of its seconds that have a value.
	plot := func(title, unit string, value func(Second) float64) *chart.Chart[float64] {
		return r.plot(&chart.Chart[float64]{Title: title, Unit: unit, XUnit: "seconds"}, ends, func(f *Figures, end float64) float64 {
			var sum, count float64
			for i := int(end) - step; i < min(int(end), len(f.Timeline)); i++ {
				if v := value(f.Timeline[i]); !math.IsNaN(v) {
					sum, count = sum+v, count+1
				}
			}
			return sum / count
		})
	}
	return []*chart.Chart[float64]{
		plot("First pages loaded", "a second", func(s Second) float64 { return float64(s.Completed) }),
		plot("Their load time", "seconds, median", func(s Second) float64 {
			if s.Completed == 0 {
				return math.NaN()
			}
			return s.LoadMs / 1000
		}),
		plot("The site's link", "Mbit/s", func(s Second) float64 { return float64(s.PaidBytes) * 8 / 1e6 }),
		plot("Offload", "% of bytes from other visitors", func(s Second) float64 { return 100 * s.Offload() }),
	}
}
