package emulator

import (
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// A Table has a row of headings, and then rows that each start with their name.
type Table = [][]string

// Summary returns the figures for people.
func (r *Result) Summary() Table {
	if r.Variants != nil {
		return r.comparison()
	}
	total := max(r.Bytes.Total(), 1)
	share := func(n int64) float64 { return 100 * float64(n) / float64(total) }
	count := func(n int) string { return humanize.Comma(int64(n)) }
	rows := Table{
		{"", "crowdcache", "no cache"},
		{"requests", fmt.Sprintf("%s in %.1f s", count(r.Requests), r.Seconds), ""},
		{"failed, wrong bodies", fmt.Sprintf("%d, %d", r.Failed, *r.WrongBodies), ""},
		{"origin requests", fmt.Sprintf("%s (%.2f%% offload)", humanize.Comma(r.OriginRequests), 100*r.Offload), count(r.Requests)},
		{"origin bytes", humanize.Bytes(uint64(r.OriginBytes)), humanize.Bytes(uint64(r.Bytes.Total()))},
		{"latency p50, p99", fmt.Sprintf("%.1f ms, %.1f ms", r.LatencyMs.P50, r.LatencyMs.P99), fmt.Sprintf("%.1f ms, if idle", r.DirectLatencyMs)},
		{"messages a request", fmt.Sprintf("%.1f", r.MessagesPerRequest), ""},
		{"at the hottest node", fmt.Sprintf("%.3f", r.HottestNodeShare), ""},
		{"peak memory", fmt.Sprintf("%.0f MB", r.PeakMemoryMB), ""},
	}
	if r.LeastOriginRequests > 1 {
		rows = append(rows, []string{"least origin requests possible", count(r.LeastOriginRequests), ""})
	}
	if r.Config.Scenario == "browsers" {
		rows = append(rows,
			[]string{"bytes from browsers, nodes", fmt.Sprintf("%.1f%%, %.1f%%", share(r.Bytes.Peer), share(r.Bytes.Node)), ""},
			[]string{"most served by a browser", fmt.Sprintf("%.1f copies", *r.MostBrowserServes), ""})
	}
	if r.Purge != nil {
		rows = append(rows, r.Purge.summary(*r.StaleReads)...)
	}
	return rows
}

// Notes returns what a reader of the figures must know.
func (r *Result) Notes() []string {
	return slices.Concat(r.describe(), r.Method.notes(), r.warnings())
}

// describe says what was run.
func (r *Result) describe() []string {
	c := r.Config
	if r.Grid != nil {
		return []string{
			fmt.Sprintf("regional: %d by %[1]d nodes, seed %d, on a virtual clock whose cycle is %v.", r.Grid.Side, c.Seed, cycle),
			fmt.Sprintf("For 10,000 nodes there are %d requests a cycle, and %g more in a crowd.", backgroundPerCycle, c.Rate*cycle.Seconds()),
		}
	}
	if r.Coherent != nil {
		return r.Coherent.notes(c)
	}
	notes := []string{fmt.Sprintf("%s: %s peers (%s nodes), %g ms RTT, seed %d.",
		c.Scenario, humanize.Comma(int64(c.Peers)), humanize.Comma(int64(c.Nodes())), *r.RTTMs, c.Seed)}
	if c.Scenario == "groups" {
		notes = append(notes, fmt.Sprintf("The origin is %v away. The dht variant is the product without groups.", c.originRTT()))
	}
	if r.Purge != nil {
		notes = append(notes, "Every peer had read the object before. The figures start when it was changed and purged, as a second crowd began.")
	}
	return notes
}

// warnings says why the figures may not be what they seem.
func (r *Result) warnings() (notes []string) {
	if r.Pacing != nil && !r.RateHeld {
		notes = append(notes, fmt.Sprintf("This machine did not hold the rate: one request in a hundred started over %.0f ms late. The latencies include that.", r.StartLagMs.P99))
	}
	for _, reason := range []policy.Reason{policy.Private, policy.NoStore, policy.SetCookie, policy.NoLifetime, policy.Vary, policy.Encoded, policy.Stream} {
		if r.Misses[string(reason)] > 0 {
			notes = append(notes, fmt.Sprintf("The origin's response cannot be shared (%s).", reason))
		}
	}
	return notes
}
