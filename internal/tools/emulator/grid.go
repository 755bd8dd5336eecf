package emulator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/demand"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

// The regional scenario follows section 4 of the ExaPeer paper, on a virtual clock. Each
// node has the product's zones and demand tracker. The rest is a model: a request crosses
// one zone a cycle, each way, and a node serves one request a cycle.
const (
	cycle = demand.Interval
	// The two crowds start at these cycles.
	firstCrowd, secondCrowd, crowdCycles, gridCycles = 1000, 2000, 500, 3000
	// The background grows steadily from half of what one node serves to its full rate. All at
	// once, it would leave a queue at the first copy that outlasts the run.
	warmUp = 600
	// The rates are for the paper's 10,000 nodes, and scale with the grid's area.
	paperNodes, backgroundPerCycle = 10_000, 30
	// fixedSpacing is how many zones lie between the replicas of the fixed variant.
	fixedSpacing = 5
	// The paper does not give its thresholds.
	gridUpper, gridLower = 60, 15
	// pitch is the width of a zone in the coordinates, which is too wide for any tenants.
	pitch = int(2 * coord.Near / time.Microsecond)
)

func (c Config) side() int { return int(math.Round(math.Sqrt(float64(c.Peers)))) }

func (c Config) checkRegional() error {
	plain := Defaults(c.Scenario)
	plain.Peers, plain.Rate, plain.Seed, plain.Size, plain.Prefill = c.Peers, c.Rate, c.Seed, c.Size, c.Prefill
	switch side := c.side(); {
	case side*side != c.Peers || side < 20:
		return errors.New("--peers: regional has a square grid; write a square number of 400 or more, such as 2500")
	case c.Rate < 1 || c.Rate > 10_000:
		return errors.New("--rate: write a crowd's requests a second, from 1 to 10000")
	case c != plain:
		return errors.New("regional is a model with no links or stores; it takes only --peers, --rate, --size and --seed")
	}
	return nil
}

type grid struct {
	cfg    Config
	site   *site.Site
	nodes  []*gridNode
	byID   map[wire.PeerID]*gridNode
	home   *gridNode
	fixed  []*gridNode // all the holders, where they do not change
	random *rand.Rand

	now      int
	calendar map[int][]func()

	made     int               // requests
	waits    [gridCycles][]int // of the requests that were made in each cycle
	replicas [gridCycles]int
	atHome   [gridCycles]int
	frames   []Frame
}

// A gridNode is the [demand.Node] of its tracker.
type gridNode struct {
	*grid
	x, y    int
	view    zone.View
	tracker *demand.Tracker

	holds    bool
	wakes    int // the cycle of its next tick
	free     int // the cycle by which it has served all that have come
	fed      int // and by which it may give out another replica
	received int64
}

func (n *gridNode) Site() *site.Site       { return n.site }
func (n *gridNode) Zones() zone.View       { return n.view }
func (n *gridNode) Offers(digest.Key) bool { return n.holds }

func (n *gridNode) cyclesTo(other *gridNode) int {
	return int(math.Round(math.Hypot(float64(n.x-other.x), float64(n.y-other.y))))
}

func runGrid(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	began := time.Now()
	g, err := newGrid(cfg)
	if err != nil {
		return nil, err
	}
	setup := time.Since(began)
	// Requests that are under way at the end are seen to theirs.
	for ; g.now < gridCycles || len(g.calendar) > 0; g.now++ {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if g.now < gridCycles {
			g.makeRequests()
		}
		for i := 0; i < len(g.calendar[g.now]); i++ { //nolint:intrange // An event may add another.
			g.calendar[g.now][i]()
		}
		delete(g.calendar, g.now)
		if g.now < gridCycles {
			g.tick()
			g.observe()
			progress("cycles", g.now+1, gridCycles)
		}
	}
	return g.result(setup), nil
}

func newGrid(cfg Config) (*grid, error) {
	s, err := site.Parse("the run's site file", fmt.Appendf(nil,
		`{"site": "emulated", "routes": [{"match": "https://example.com/*", "upper": %d, "lower": %d}]}`, gridUpper, gridLower), nil)
	if err != nil {
		return nil, err
	}
	g := &grid{cfg: cfg, site: s, byID: map[wire.PeerID]*gridNode{}, random: rand.New(rand.NewPCG(cfg.Seed, 0)), calendar: map[int][]func(){}}
	side := cfg.side()
	for i := range side * side {
		n := &gridNode{grid: g, x: i % side, y: i / side}
		n.view = zone.View{Owns: true, Self: wire.Contact{ID: wire.PeerID(strconv.Itoa(i)), At: wire.Point{X: (n.x + 1) * pitch, Y: (n.y + 1) * pitch}}}
		n.tracker = demand.New(n)
		g.nodes, g.byID[n.view.Self.ID] = append(g.nodes, n), n
	}
	g.home = g.at(side/2, side/2)
	for _, n := range g.nodes {
		var around []wire.Contact
		for i := range 25 {
			if other := g.at(n.x-2+i%5, n.y-2+i/5); other != nil && other != n {
				around = append(around, other.view.Self)
			}
		}
		n.view.Neighbours = zone.Borders(n.view.Self.At, around)
		onLattice := n.x%fixedSpacing == fixedSpacing/2 && n.y%fixedSpacing == fixedSpacing/2
		n.holds = n == g.home || cfg.Variant == "fixed" && onLattice
		if n.holds {
			g.fixed = append(g.fixed, n)
		}
	}
	return g, nil
}

func (g *grid) at(x, y int) *gridNode {
	if side := g.cfg.side(); x >= 0 && x < side && y >= 0 && y < side {
		return g.nodes[y*side+x]
	}
	return nil
}

func (g *grid) clock() time.Time { return time.Unix(0, 0).Add(time.Duration(g.now) * cycle) }

func (g *grid) after(cycles int, event func()) {
	g.calendar[g.now+cycles] = append(g.calendar[g.now+cycles], event)
}

// region returns the middle and the radius of the crowd at a cycle, in zones. The radius is
// zero if there is none.
func (g *grid) region(at int) (x, y, radius float64) {
	side := float64(g.cfg.side())
	switch {
	case at >= firstCrowd && at < firstCrowd+crowdCycles:
		return 0.10 * side, 0.90 * side, side / 10
	case at >= secondCrowd && at < secondCrowd+crowdCycles:
		return 0.89 * side, 0.89 * side, side / 10
	}
	return 0, 0, 0
}

func (g *grid) makeRequests() {
	due := func(perCycle float64) int {
		perCycle *= float64(len(g.nodes)) / paperNodes
		return int(float64(g.now+1)*perCycle) - int(float64(g.now)*perCycle)
	}
	share := math.Pow(1.0/(2*backgroundPerCycle), 1-float64(g.now)/warmUp)
	for range due(backgroundPerCycle) {
		if g.random.Float64() < share {
			g.nodes[g.random.IntN(len(g.nodes))].read()
		}
	}
	if x, y, radius := g.region(g.now); radius > 0 {
		for range due(g.cfg.Rate * cycle.Seconds()) {
			sin, cos := math.Sincos(2 * math.Pi * g.random.Float64())
			distance := radius * math.Sqrt(g.random.Float64())
			g.at(int(x+distance*cos), int(y+distance*sin)).read()
		}
	}
}

// read is a request by a reader at this node who keeps no copy, such as a browser before consent.
func (n *gridNode) read() {
	n.made++
	made, holder := n.now, n.choose(nil)
	if n.cfg.Variant == "demand" {
		toward := holder.view.Self.At
		if holder == n {
			toward = wire.Point{}
		}
		n.tracker.Read(n.clock(), digest.Key{}, n.site.Routes[0].ID, toward)
		n.wakes = 0
	}
	n.fetch(holder, func(from *gridNode, done int) {
		n.waits[made] = append(n.waits[made], done-made)
		if from == n.home {
			n.atHome[made]++
		}
	})
}

// choose returns the nearest holder that a node knows of. Those that never move are known to all.
func (n *gridNode) choose(except *gridNode) *gridNode {
	if n.holds {
		return n
	}
	best := n.home
	consider := func(holder *gridNode) {
		if at := n.view.Self.At; holder != except && at.To(holder.view.Self.At) < at.To(best.view.Self.At) {
			best = holder
		}
	}
	for _, holder := range n.fixed {
		consider(holder)
	}
	if replica, known := n.tracker.Nearest(digest.Key{}); known {
		consider(n.byID[replica.ID])
	}
	return best
}

// fetch sends a request, and once it has a place in a holder's queue, tells when its answer will be back.
func (n *gridNode) fetch(holder *gridNode, queued func(from *gridNode, done int)) {
	way := n.cyclesTo(holder)
	n.after(way, func() {
		if !holder.holds {
			n.after(way, func() { n.fetch(n.choose(holder), queued) })
			return
		}
		if holder != n {
			holder.tracker.Served(n.clock(), digest.Key{})
		}
		holder.free = max(holder.free, n.now) + 1
		queued(holder, holder.free+way)
	})
}

// take gets a replica. As at a real node, that goes ahead of the holder's queue, with up to
// half of its capacity, and is refused if it would still wait for longer than waitMs.
func (n *gridNode) take() {
	holder := n.choose(nil)
	way := n.cyclesTo(holder)
	n.after(way, func() {
		wait := max(holder.fed-n.now, 0)
		given := holder.holds && time.Duration(wait)*cycle <= n.site.Wait
		if given {
			holder.fed, holder.free = n.now+wait+2, max(holder.free, n.now)+1
			way += wait + 1
		}
		n.after(way, func() {
			n.holds, n.wakes = given, 0
			n.tracker.Taken(n.clock(), digest.Key{})
		})
	})
}

// tick ends the interval at every node, and then delivers the updates.
func (g *grid) tick() {
	type delivery struct {
		from wire.PeerID
		demand.Update
	}
	var post []delivery
	for _, n := range g.nodes {
		if n.wakes > g.now || g.cfg.Variant != "demand" {
			continue
		}
		work := n.tracker.Tick(g.clock())
		n.wakes = g.now + cmp.Or(int(work.Rest/cycle), gridCycles)
		for _, update := range work.Send {
			post = append(post, delivery{n.view.Self.ID, update})
		}
		if len(work.Drop) > 0 && n != g.home {
			n.holds = false
		}
		if len(work.Take) > 0 {
			n.take()
		}
	}
	for _, d := range post {
		to := g.byID[d.To.ID]
		to.tracker.Receive(g.clock(), d.from, d.Demand)
		to.wakes, to.received = 0, to.received+1
	}
}
