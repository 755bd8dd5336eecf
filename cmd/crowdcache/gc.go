package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/swarm/machine"
)

const (
	// minGarbage is how much a peer may allocate between two collections, however small its live heap.
	minGarbage = 16 << 20
	// The runtime takes a smaller heap for one of minHeap.
	minHeap = 4 << 20
)

// paceCollector runs until ctx is done. A peer's live heap is often a few MB, and its garbage is chunks,
// so at the runtime's own pace the collector would run many times a second. With a few tens of MB, as
// in a large download, that pace would double the peer's memory.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	defer debug.SetGCPercent(100)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := 100; ; {
		metrics.Read(live)
		wanted := gcPercent(max(int64(live[0].Value.Uint64()), minHeap))
		if wanted != current {
			debug.SetGCPercent(wanted)
			current = wanted
		}
		if !task.Sleep(ctx, 200*time.Millisecond) {
			return
		}
	}
}

// limitMemory has the collector work harder as the peer nears what it may use, and returns what undoes that.
// The runtime does not look at a container's limit.
func limitMemory() (restore func()) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	before := debug.SetMemoryLimit(machine.Memory() / 4 * 3)
	return func() { debug.SetMemoryLimit(before) }
}

// gcPercent allows minGarbage, or for a large heap nearly the usual 100%. It moves in steps, as each change stops the world.
func gcPercent(live int64) int {
	const step = 10
	garbage := max(minGarbage, live-minGarbage)
	return int(100*garbage/live) / step * step
}
