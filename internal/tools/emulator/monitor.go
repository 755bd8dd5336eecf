package emulator

import (
	"runtime"
	"runtime/metrics"
	"sort"
	"sync"
	"time"
)

// samples is about how many points a chart gets.
const samples = 50

// A monitor reads the run's counters at intervals.
type monitor struct {
	run      *run
	interval time.Duration
	first    reading
	last     reading
	points   []Point
	peak     uint64 // bytes of memory
}

type reading struct {
	at                                   time.Duration
	originRequests, originBytes, signals int64
	received                             []int64
}

func (r *run) newMonitor() *monitor {
	planned := r.plan.visits[len(r.plan.visits)-1].at
	m := &monitor{run: r, interval: min(max(planned/samples, 100*time.Millisecond), time.Minute)}
	m.first = m.read()
	m.last = m.first
	return m
}

func (m *monitor) read() reading {
	m.peak = max(m.peak, heldMemory())
	r := m.run
	return reading{time.Since(r.start), r.origin.requests.Load(), r.origin.bytes.Load(), r.signals.Load(), r.received()}
}

// watch takes a reading, and calls tick, at each interval until it is stopped.
func (m *monitor) watch(tick func()) (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		for running, ticks := true, time.Tick(m.interval); running; tick() {
			select {
			case <-ticks:
			case <-done:
				running = false
			}
			m.sample()
		}
	})
	return func() {
		close(done)
		wg.Wait()
	}
}

func (m *monitor) sample() {
	now := m.read()
	// The last interval is cut short, and would make a rate of a single request.
	seconds := max(now.at-m.last.at, m.interval).Seconds()
	total, most := now.messagesSince(m.last)
	m.points = append(m.points, Point{
		Second:         now.at.Seconds(),
		OriginRequests: float64(now.originRequests-m.last.originRequests) / seconds,
		Bandwidth:      &Bandwidth{OriginBytes: float64(now.originBytes-m.last.originBytes) / seconds},
		Load: &Load{
			MeanLoad:    float64(total) / float64(len(now.received)) / seconds,
			HottestLoad: float64(most) / seconds,
		},
	})
	m.last = now
}

// timeline adds the requests to the points, and returns those.
func (m *monitor) timeline(outcomes []outcome) []Point {
	ended := make([][]time.Duration, len(m.points))
	for _, o := range outcomes {
		due := &m.points[m.pointAt(o.at)]
		due.Requests += 1 / m.interval.Seconds()
		due.Bytes += float64(o.size) / m.interval.Seconds()
		end := m.pointAt(o.at + o.latency)
		ended[end] = append(ended[end], o.latency)
	}
	for i, times := range ended {
		if times != nil {
			m.points[i].LatencyMs = new(quantiles(times))
		}
	}
	return m.points
}

// pointAt returns the index of the point that covers a time.
func (m *monitor) pointAt(t time.Duration) int {
	i := sort.Search(len(m.points), func(i int) bool { return m.points[i].Second >= t.Seconds() })
	return min(i, len(m.points)-1)
}

// messagesSince returns the requests that all nodes received, and the most that one did.
func (r reading) messagesSince(earlier reading) (total, most int64) {
	for i, n := range r.received {
		total += n - earlier.received[i]
		most = max(most, n-earlier.received[i])
	}
	return total, most
}

// heldMemory returns the bytes that the runtime has from the system.
func heldMemory() uint64 {
	memory := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(memory)
	return memory[0].Value.Uint64() - memory[1].Value.Uint64()
}

// warmHeap has the system back some memory now, which the next collection frees for use. A
// burst would otherwise spend its time on a page fault for every 4 KB that its peers allocate.
func warmHeap(size int) {
	heap := make([]byte, min(size, 1<<30))
	for i := 0; i < len(heap); i += 4 << 10 {
		heap[i] = 1
	}
}

// liveMemory returns the bytes of heap and stacks that a collection leaves.
func liveMemory() uint64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc + stats.StackInuse
}
