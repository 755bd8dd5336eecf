package emulator

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/dustin/go-humanize"
)

// variants returns the designs that a scenario compares. The last is the product's.
func (c Config) variants() []string {
	return map[string][]string{
		"regional": {"none", "fixed", "demand"},
		"groups":   {"none", "dht", "icp", "groups", "groups-copy"},
		"coherent": {"origin-only", "sync-all", "fixed", "adaptive"},
	}[c.Scenario]
}

// compare runs each variant on the same requests, and returns the last with them all.
func compare(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	runVariant := runPeers
	switch cfg.Scenario {
	case "coherent":
		return runCoherent(ctx, cfg, progress)
	case "regional":
		runVariant = runGrid
	}
	variants := map[string]*Result{}
	for _, cfg.Variant = range cfg.variants() {
		debug.FreeOSMemory() // of the one before
		result, err := runVariant(ctx, cfg, func(phase string, done, total int) { progress(cfg.Variant+": "+phase, done, total) })
		if err != nil {
			return nil, err
		}
		variants[cfg.Variant] = result
	}
	return combine(cfg, variants), nil
}

func combine(cfg Config, variants map[string]*Result) *Result {
	names := cfg.variants()
	whole := *variants[names[len(names)-1]]
	whole.Variants = variants
	for _, name := range names[:len(names)-1] {
		whole.addFailures(variants[name])
	}
	return &whole
}

// comparison returns a column for each variant.
func (r *Result) comparison() Table {
	table := Table{append([]string{""}, r.Config.variants()...)}
	row := func(name string, value func(*Result) string) {
		cells := []string{name}
		for _, variant := range r.Config.variants() {
			cells = append(cells, value(r.Variants[variant]))
		}
		table = append(table, cells)
	}
	number := func(name, format string, value func(*Result) float64) {
		row(name, func(v *Result) string { return fmt.Sprintf(format, value(v)) })
	}
	row("requests", func(v *Result) string { return humanize.Comma(int64(v.Requests)) })
	row("origin requests", func(v *Result) string { return humanize.Comma(v.OriginRequests) })
	number("messages a request", "%.2f", func(v *Result) float64 { return v.MessagesPerRequest })
	if r.Grid == nil {
		row("failed, wrong bodies", func(v *Result) string { return fmt.Sprintf("%d, %d", v.Failed, *v.WrongBodies) })
		if r.Coherent != nil {
			r.Coherent.rows(row)
			return table
		}
		number("mean transfer time", "%.1f ms", func(v *Result) float64 { return v.LatencyMs.Mean })
		number("load: deviation over the mean", "%.2f", func(v *Result) float64 { return v.LoadDeviation })
		number("load: the most over the mean", "%.2f", func(v *Result) float64 { return v.BusiestLoad })
		return table
	}
	number("median wait in crowds, cycles", "%.0f", func(v *Result) float64 { return v.LatencyMs.P50 / milliseconds(cycle) })
	for i := range r.Grid.Crowds {
		crowd := func(name string, value func(Crowd) string) {
			row(fmt.Sprintf("crowd %d: %s", i+1, name), func(v *Result) string { return value(v.Grid.Crowds[i]) })
		}
		crowd("wait before, most, last", func(c Crowd) string { return fmt.Sprintf("%.0f, %.0f, %.0f", c.WaitBefore, c.WaitMost, c.WaitLast) })
		crowd("back under that after", func(c Crowd) string {
			if c.RecoveryCycles == nil {
				return "never"
			}
			return fmt.Sprint(*c.RecoveryCycles, " cycles")
		})
		crowd("replicas before, most, last, after", func(c Crowd) string {
			return fmt.Sprintf("%d, %d, %d, %d", c.ReplicasBefore, c.ReplicasMost, c.ReplicasLast, c.ReplicasAfter)
		})
	}
	return table
}
