package node

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

const (
	// pings is how many round trips to a landmark are timed. The least counts, as a queue
	// only ever adds to one.
	pings = 3
	// remeasure is about how often a node that has heard from every landmark measures again.
	// Until then it tries ever less often, starting from firstRetry.
	firstRetry, remeasure = 2 * time.Second, 30 * time.Minute
)

// placing keeps a node's coordinates and its zone up to date.
type placing struct {
	*task.Chore
	at      atomic.Pointer[wire.Point]
	zones   *zone.Map
	doubted atomic.Bool // a neighbour, since the last run
	// moving is set on a landmark whose last fit to the others changed its place.
	moving atomic.Bool

	// The chore's own:
	landmarks []wire.Contact
	due       time.Time
	retry     time.Duration
}

func (n *Node) startPlacing() {
	p := &n.placing
	p.Chore = n.tasks.Chore(n.place)
	p.at.Store(new(wire.Point))
	p.zones = zone.New(func(ctx context.Context, to wire.Contact, m *wire.Zone) (*wire.Zone, error) {
		reply, err := inquire[*wire.Zone](ctx, n, to, m)
		if err == nil {
			boundZone(to.ID, reply)
		}
		return reply, err
	})
}

func (n *Node) at() wire.Point { return *n.placing.at.Load() }

// inquire is call for this node's own short exchanges, in which silence counts against a peer.
func inquire[Reply wire.Message](ctx context.Context, n *Node, to wire.Contact, m wire.Message) (Reply, error) {
	ctx, cancel := n.withTimeout(ctx)
	defer cancel()
	return call[Reply](ctx, n.own(), to, m)
}

// landmarks returns the nodes that the site file names as such, or else its bootstrap
// nodes and its witnesses, in the order of their IDs.
func (n *Node) landmarks() (landmarks []wire.Contact) {
	s := n.site()
	named := s.Placement.Landmarks
	if len(named) == 0 {
		named = s.Bootstrap
		for _, p := range n.witnesses.all() {
			landmarks = append(landmarks, p.Witness)
		}
	}
	for _, addr := range named {
		if info, err := peer.AddrInfoFromString(addr); err == nil {
			landmarks = append(landmarks, contact(*info))
		}
	}
	landmarks = distinct(landmarks)
	slices.SortFunc(landmarks, byID)
	return landmarks[:min(len(landmarks), wire.MaxContacts)]
}

func (n *Node) place(ctx context.Context) time.Duration {
	p, landmarks := &n.placing, n.landmarks()
	if !n.site().Placement.Replicas {
		p.zones.Leave()
	}
	if len(landmarks) == 0 || !n.listens {
		return 0
	}
	if !slices.EqualFunc(landmarks, p.landmarks, sameID) {
		p.due, p.retry = time.Time{}, 0
	}
	// Newcomers find the zones through the landmarks, so those keep in touch.
	landmark := slices.ContainsFunc(landmarks, wire.Is(wire.PeerID(n.self)))
	rejoin := p.doubted.Swap(false) || landmark || !p.zones.View().Self.At.Known()
	switch {
	case !time.Now().Before(p.due):
		complete := n.measure(ctx, landmarks)
		if p.retry = min(max(2*p.retry, firstRetry), remeasure); complete && !landmark {
			p.retry = remeasure
		} else if p.moving.Load() {
			p.retry = firstRetry
		}
		p.landmarks, p.due = landmarks, time.Now().Add(p.retry/2+rand.N(p.retry))
		n.joinZones(ctx)
	case p.zones.View().Owns:
		p.zones.Mend(ctx)
	case rejoin:
		n.joinZones(ctx)
	}

	if p.zones.View().Owns {
		n.replicating.Wake() // A new neighbour is to hear of the copies.
	}
	again := max(time.Until(p.due), time.Millisecond)
	if landmark || p.zones.View().Owns {
		again = min(again, zone.Heartbeat)
	}
	return again
}

func (n *Node) joinZones(ctx context.Context) {
	if n.at().Known() && n.site().Placement.Replicas {
		n.placing.zones.Join(ctx, n.contact(), n.routes(), n.placing.landmarks)
	}
}

// measure fits the node to the landmarks that answer, and notes where those are. It reports
// whether they all did, and have coordinates.
func (n *Node) measure(ctx context.Context, landmarks []wire.Contact) (complete bool) {
	self := slices.IndexFunc(landmarks, wire.Is(wire.PeerID(n.self)))
	var samples []coord.Sample
	founder, others := self >= 0, 0
	for i, echo := range n.pingAll(ctx, landmarks, pings) {
		if i != self {
			others++
		}
		if echo.Ping == nil {
			continue
		}
		if landmarks[i].At, founder = echo.At, founder && i > self; echo.At.Known() {
			samples = append(samples, coord.Sample{At: echo.At, RTT: echo.rtt})
		}
	}
	at := coord.Fit(samples, n.at())
	if !at.Known() && founder { // The first landmark that is up starts the map.
		at = coord.Centre()
	}
	moved := at.Known() && at.To(n.at()) > coord.Near/2
	if n.placing.moving.Store(moved && self >= 0 && others > 0); moved {
		n.placing.at.Store(&at)
		n.reloaded.Store(true) // Its listings have the old place.
	}
	return len(samples) == others
}

// An echo is a node's reply to a ping, which is nil if there was none.
type echo struct {
	*wire.Ping
	rtt time.Duration
}

// pingAll times the round trip to each node but this one.
func (n *Node) pingAll(ctx context.Context, nodes []wire.Contact, times int) []echo {
	echoes := make([]echo, len(nodes))
	var wg sync.WaitGroup
	for i, to := range nodes {
		if info, err := addrInfo(to); err == nil && info.ID != n.self && !n.shunned.Has(to.ID) {
			wg.Go(func() { echoes[i] = n.ping(ctx, to, info, times) })
		}
	}
	wg.Wait()
	return echoes
}

func (n *Node) ping(ctx context.Context, to wire.Contact, info peer.AddrInfo, times int) (best echo) {
	// Dialling is no part of a round trip.
	dial, cancel := n.withTimeout(ctx)
	defer cancel()
	if n.cfg.Host.Connect(dial, info) != nil {
		return best
	}
	for range times {
		start := time.Now()
		reply, err := inquire[*wire.Ping](ctx, n, to, new(wire.Ping))
		if err != nil {
			break
		}
		if rtt := time.Since(start); best.Ping == nil || rtt < best.rtt {
			best = echo{reply, rtt}
		}
	}
	return best
}

func (n *Node) answerPing(from wire.Contact) *wire.Ping {
	at := n.at()
	// A node that fitted itself to landmarks that have yet to settle would stay misplaced for long.
	if n.placing.moving.Load() && !slices.ContainsFunc(n.landmarks(), wire.Is(from.ID)) {
		at = wire.Point{}
	}
	return &wire.Ping{At: at, OriginUs: int(n.originTime.least().Microseconds()), Group: n.grouping.Members()}
}

func (n *Node) answerZone(from wire.Contact, m *wire.Zone) *wire.Zone {
	if boundZone(from.ID, m); m.Owns {
		defer n.replicating.Wake()
	}
	return n.placing.zones.Answer(m)
}

// boundZone lets a node speak for itself alone, and bounds what is kept of that.
func boundZone(from wire.PeerID, m *wire.Zone) {
	m.Self = bounded(wire.Contact{ID: from, Addrs: m.Self.Addrs, At: m.Self.At})
	m.Neighbours = nodesOf(m.Neighbours)
}
