package placement

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

const (
	// Remeasure is about how often a node that has heard from every landmark measures again.
	// Until then it tries ever less often, starting from firstRetry.
	Remeasure  = 30 * time.Minute
	firstRetry = 2 * time.Second
	// landmarkPings is how many round trips to a landmark are timed.
	landmarkPings = 3
)

// A locator keeps a node's coordinates and its zone up to date.
type locator struct {
	cfg      *Config
	zones    *zone.Map
	locating *task.Worker
	// neighboursChanged is called when the zone may have a new neighbour.
	neighboursChanged func()

	// lostNeighbour is set if one has failed since the last run.
	lostNeighbour atomic.Bool
	// unsettled is set on a landmark whose last fit to the others moved it.
	unsettled atomic.Bool

	// Only locate uses these.
	measured []wire.Contact // the landmarks, with their coordinates
	due      time.Time
	interval time.Duration
}

func newLocator(cfg *Config, neighboursChanged func()) *locator {
	l := &locator{cfg: cfg, neighboursChanged: neighboursChanged}
	l.zones = zone.New(l.exchangeZones)
	l.locating = cfg.Tasks.Worker(l.locate)
	return l
}

// landmarks returns the nodes that the site file names as such, or else its bootstrap
// nodes and its witnesses, in the order of their IDs.
func (l *locator) landmarks() []wire.Contact {
	s := l.cfg.Engine.Site()
	var landmarks []wire.Contact
	named := s.Placement.Landmarks
	if len(named) == 0 {
		named = s.Bootstrap
		landmarks = l.cfg.Witnesses()
	}
	for _, addr := range named {
		if info, err := peer.AddrInfoFromString(addr); err == nil {
			landmarks = append(landmarks, contact.From(*info))
		}
	}
	landmarks = contact.Distinct(landmarks)
	slices.SortFunc(landmarks, func(a, b wire.Contact) int { return cmp.Compare(a.ID, b.ID) })
	return contact.First(landmarks)
}

// locate does whatever is due, and returns when to run again.
func (l *locator) locate(ctx context.Context) time.Duration {
	landmarks := l.landmarks()
	if !l.cfg.Engine.Site().Placement.Replicas {
		l.zones.Leave()
	}
	if len(landmarks) == 0 || !l.cfg.Self.Listens() {
		return 0
	}
	if !slices.EqualFunc(landmarks, l.measured, func(a, b wire.Contact) bool { return a.ID == b.ID }) {
		l.due, l.interval = time.Time{}, 0
	}

	// Newcomers find the zones through the landmarks, so those keep in touch.
	isLandmark := contact.Contains(landmarks, l.cfg.Self.ID())
	lostNeighbour := l.lostNeighbour.Swap(false)
	view := l.zones.View()
	switch {
	case !time.Now().Before(l.due):
		complete := l.measure(ctx, landmarks)
		l.schedule(complete && !isLandmark)
		l.joinZones(ctx)
	case view.Owns:
		l.zones.Mend(ctx)
	case lostNeighbour || isLandmark || !view.Self.At.Known():
		l.joinZones(ctx)
	}

	owns := l.zones.View().Owns
	if owns {
		l.neighboursChanged()
	}
	again := max(time.Until(l.due), time.Millisecond)
	if isLandmark || owns {
		return min(again, zone.Heartbeat)
	}
	return again
}

// schedule sets the time of the next measurement.
func (l *locator) schedule(settled bool) {
	switch {
	case settled:
		l.interval = Remeasure
	case l.unsettled.Load():
		l.interval = firstRetry
	default:
		l.interval = min(max(2*l.interval, firstRetry), Remeasure)
	}
	l.due = time.Now().Add(l.interval/2 + rand.N(l.interval))
}

// measure fits the node to the landmarks that answer, and notes where those are. It reports
// whether they all did, and have coordinates.
func (l *locator) measure(ctx context.Context, landmarks []wire.Contact) (complete bool) {
	self := l.cfg.Self
	rank := slices.IndexFunc(landmarks, wire.Is(self.ID()))
	isLandmark := rank >= 0
	others := len(landmarks)
	if isLandmark {
		others--
	}

	var samples []coord.Sample
	isFirstUp := isLandmark
	for i, p := range pingAll(ctx, l.cfg, landmarks, landmarkPings) {
		if !p.answered {
			continue
		}
		if i < rank {
			isFirstUp = false
		}
		landmarks[i].At = p.reply.At
		if p.reply.At.Known() {
			samples = append(samples, coord.Sample{At: p.reply.At, RTT: p.rtt})
		}
	}
	l.measured = landmarks

	at := coord.Fit(samples, self.At())
	if !at.Known() && isFirstUp { // The first landmark that is up starts the map.
		at = coord.Centre()
	}
	moved := at.Known() && at.To(self.At()) > coord.Near/2
	l.unsettled.Store(moved && isLandmark && others > 0)
	if moved {
		self.MoveTo(at)
	}
	return len(samples) == others
}

// coordinatesFor returns the coordinates to tell a node. One that fitted itself to landmarks
// that have yet to settle would stay misplaced for long.
func (l *locator) coordinatesFor(asker wire.Contact) wire.Point {
	if l.unsettled.Load() && !contact.Contains(l.landmarks(), asker.ID) {
		return wire.Point{}
	}
	return l.cfg.Self.At()
}

func (l *locator) joinZones(ctx context.Context) {
	self := l.cfg.Self
	if self.At().Known() && l.cfg.Engine.Site().Placement.Replicas {
		l.zones.Join(ctx, self.Contact(), self.Routes(), l.measured)
	}
}

// doubt notes that a neighbour has not answered.
func (l *locator) doubt(neighbour wire.PeerID) {
	l.zones.Doubt(neighbour)
	l.lostNeighbour.Store(true)
	l.locating.Wake()
}

func (l *locator) exchangeZones(ctx context.Context, with wire.Contact, m *wire.Zone) (*wire.Zone, error) {
	reply, err := rpc.CallPromptly[*wire.Zone](ctx, l.cfg.Client, with, m)
	if err != nil {
		return nil, err
	}
	boundZone(with.ID, reply)
	return reply, nil
}

func (l *locator) handleZone(_ context.Context, from wire.Contact, m *wire.Zone, reply rpc.Reply) error {
	boundZone(from.ID, m)
	answer := l.zones.Answer(m)
	if m.Owns {
		l.neighboursChanged()
	}
	return reply(answer)
}

// boundZone lets a node speak for itself alone, and bounds what is kept of that.
func boundZone(from wire.PeerID, m *wire.Zone) {
	m.Self = contact.Bounded(wire.Contact{ID: from, Addrs: m.Self.Addrs, At: m.Self.At})
	m.Neighbours = contact.Nodes(m.Neighbours)
}
