package emulator

import (
	"slices"
	"time"
)

// stride is how many cycles make a point of the regional scenario's timeline.
const stride = 10

// GridResult has the figures that only the regional scenario has. Waits are in cycles, and
// are means over the requests that were made in the same ten.
type GridResult struct {
	Side    int     `json:"side"`
	CycleMs float64 `json:"cycleMs"`
	Crowds  []Crowd `json:"crowds"`
	Frames  []Frame `json:"frames"`
}

// A Crowd is how the nodes met one.
type Crowd struct {
	Start int `json:"start"`
	// Before is the 200 cycles before it, Last its own last 100, and After 500 cycles on.
	WaitBefore float64 `json:"waitBefore"`
	WaitMost   float64 `json:"waitMost"`
	WaitLast   float64 `json:"waitLast"`
	// RecoveryCycles is from when on the wait stays under WaitBefore, or nil.
	RecoveryCycles *int `json:"recoveryCycles"`
	ReplicasBefore int  `json:"replicasBefore"`
	ReplicasMost   int  `json:"replicasMost"`
	ReplicasLast   int  `json:"replicasLast"`
	ReplicasAfter  int  `json:"replicasAfter"`
}

// A Frame is the map at one cycle, in zones.
type Frame struct {
	Cycle    int        `json:"cycle"`
	Crowd    [3]float64 `json:"crowd"` // x, y and radius
	Replicas [][2]int   `json:"replicas"`
}

func (g *grid) observe() {
	frame := Frame{Cycle: g.now}
	for _, n := range g.nodes {
		if n.holds && n != g.home {
			frame.Replicas = append(frame.Replicas, [2]int{n.x, n.y})
		}
	}
	g.replicas[g.now] = len(frame.Replicas)
	if g.now >= firstCrowd-stride && slices.Contains([]int{30, 260, 700, 990}, g.now%(secondCrowd-firstCrowd)) {
		frame.Crowd[0], frame.Crowd[1], frame.Crowd[2] = g.region(g.now)
		g.frames = append(g.frames, frame)
	}
}

// waited summarises the requests that were made in some cycles.
func (g *grid) waited(spans ...[2]int) Quantiles {
	var times []time.Duration
	for _, span := range spans {
		for _, wait := range slices.Concat(g.waits[span[0]:span[1]]...) {
			times = append(times, time.Duration(wait)*cycle)
		}
	}
	return quantiles(times)
}

func (g *grid) crowd(start int) Crowd {
	mean := func(from, to int) float64 { return g.waited([2]int{from, to}).Mean / milliseconds(cycle) }
	end := start + crowdCycles
	c := Crowd{
		Start: start, WaitBefore: mean(start-200, start), WaitLast: mean(end-100, end), RecoveryCycles: new(0),
		ReplicasBefore: g.replicas[start-1], ReplicasMost: slices.Max(g.replicas[start:end]),
		ReplicasLast: g.replicas[end-1], ReplicasAfter: g.replicas[end+crowdCycles-1],
	}
	for at := start; at < end; at += stride {
		wait := mean(at, at+stride)
		c.WaitMost = max(c.WaitMost, wait)
		if wait >= c.WaitBefore {
			c.RecoveryCycles = new(at + stride - start)
		}
	}
	if *c.RecoveryCycles == crowdCycles {
		c.RecoveryCycles = nil
	}
	return c
}

// point covers the stride that starts at a cycle.
func (g *grid) point(start int) Point {
	end := start + stride
	p := Point{
		Second:    (time.Duration(end) * cycle).Seconds(),
		LatencyMs: new(g.waited([2]int{start, end})),
		Replicas:  g.replicas[end-1],
	}
	for at := start; at < end; at++ {
		p.Requests += float64(len(g.waits[at])) / (stride * cycle).Seconds()
		p.OriginRequests += float64(g.atHome[at]) / (stride * cycle).Seconds()
	}
	size := float64(g.cfg.Size)
	p.Bandwidth = &Bandwidth{OriginBytes: p.OriginRequests * size, Bytes: p.Requests * size}
	return p
}

func (g *grid) result(setup time.Duration) *Result {
	res := &Result{
		Config:       g.cfg,
		Method:       g.method(),
		Peers:        len(g.nodes),
		Requests:     g.made,
		Seconds:      (gridCycles * cycle).Seconds(),
		SetupSeconds: setup.Seconds(),
		LatencyMs:    g.waited([2]int{firstCrowd, firstCrowd + crowdCycles}, [2]int{secondCrowd, secondCrowd + crowdCycles}),
		Grid: &GridResult{
			Side:    g.cfg.side(),
			CycleMs: milliseconds(cycle),
			Crowds:  []Crowd{g.crowd(firstCrowd), g.crowd(secondCrowd)},
			Frames:  g.frames,
		},
	}
	answered := 0
	for at := range gridCycles {
		answered += len(g.waits[at])
		res.OriginRequests += int64(g.atHome[at])
	}
	res.Failed = g.made - answered
	for at := 0; at < gridCycles; at += stride {
		res.Timeline = append(res.Timeline, g.point(at))
	}
	requests := float64(res.Requests)
	for _, n := range g.nodes {
		res.MessagesPerRequest += float64(n.received) / requests
		res.HottestNodeShare = max(res.HottestNodeShare, float64(n.received)/requests)
	}
	res.OriginBytes, res.Offload = res.OriginRequests*int64(g.cfg.Size), 1-float64(res.OriginRequests)/requests
	res.Bytes = Bytes{Node: int64(res.Requests)*int64(g.cfg.Size) - res.OriginBytes, Origin: res.OriginBytes}
	return res
}
