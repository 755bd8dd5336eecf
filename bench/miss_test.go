package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/emulator"
)

// BenchmarkMissBesideOrigin times the misses of an emulated swarm at 50 ms, less one
// request straight to the origin. Each peer's connections start cold.
func BenchmarkMissBesideOrigin(b *testing.B) {
	for _, nodes := range []int{100, 1000} {
		b.Run(fmt.Sprint(nodes, "-nodes"), func(b *testing.B) {
			cfg := emulator.Defaults("mashup")
			cfg.Peers, cfg.Rate, cfg.RTT, cfg.Prefill = nodes, 50, 50*time.Millisecond, true
			r, err := emulator.Run(b.Context(), cfg, func(string, int, int) {})
			swarmtest.Must(b, err)
			if r.Err() != nil {
				b.Fatal(r.Summary())
			}
			for unit, ms := range map[string]float64{"p50": r.MissLatencyMs.P50, "p99": r.MissLatencyMs.P99, "most": r.MissLatencyMs.Max} {
				b.ReportMetric(ms-r.DirectLatencyMs, "added-"+unit+"-ms")
			}
			b.ReportMetric(r.DirectLatencyMs, "direct-ms")
			b.ReportMetric(0, "ns/op")
		})
	}
}
