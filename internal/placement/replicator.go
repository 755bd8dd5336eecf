package placement

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/demand"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// replicaTimeout bounds the taking of one replica.
const replicaTimeout = 10 * time.Minute

// A replicator counts demand, and does what the [demand.Tracker] makes of that.
type replicator struct {
	cfg     *Config
	locator *locator
	// taken is told of each new replica.
	taken func(digest.Key)

	tracker *demand.Tracker
	outbox  demand.Outbox
	ticking *task.Worker
}

func newReplicator(cfg *Config, l *locator, taken func(digest.Key)) *replicator {
	r := &replicator{cfg: cfg, locator: l, taken: taken}
	r.tracker = demand.New(r)
	r.ticking = cfg.Tasks.Worker(r.tick)
	return r
}

// Site, Zones and Offers implement [demand.Node].

func (r *replicator) Site() *site.Site           { return r.cfg.Engine.Site() }
func (r *replicator) Zones() zone.View           { return r.locator.zones.View() }
func (r *replicator) Offers(key digest.Key) bool { return r.cfg.Engine.Offer(key) != nil }

// countRead counts a reader's request, if a copy here or nearer would have served it better.
func (r *replicator) countRead(reader wire.Contact, want *wire.Want, holders []wire.Contact) {
	if r.Site().Replicated(want.Route) == nil {
		return
	}
	toward, counts := r.direction(reader, holders)
	if counts {
		r.tracker.Read(time.Now(), want.Key, want.Route, toward)
		r.ticking.Wake()
	}
}

// direction returns where a request's demand flows: to the nearest holder, or nowhere if it stays here.
func (r *replicator) direction(reader wire.Contact, holders []wire.Contact) (toward wire.Point, counts bool) {
	self, at := r.cfg.Self.ID(), r.cfg.Self.At()
	if contact.Contains(holders, self) { // It keeps the copy here.
		return wire.Point{}, true
	}
	for _, holder := range holders {
		if at.To(holder.At) < at.To(toward) {
			toward = holder.At
		}
	}
	isOwnBrowser := func(holder wire.Contact) bool { return holder.Node() == self }
	if at.To(toward) < coord.Near || slices.ContainsFunc(holders, isOwnBrowser) {
		return wire.Point{}, false
	}
	// A node's own demand that could go nowhere needs no replica: the node is getting a copy.
	return toward, toward.Known() || reader.Browser
}

func (r *replicator) handleDemand(_ context.Context, from wire.Contact, m *wire.Demand, reply rpc.Reply) error {
	if !r.Zones().Owns {
		return &wire.Refusal{Code: wire.Unknown}
	}
	return reply(r.receive(from.ID, m))
}

func (r *replicator) receive(from wire.PeerID, m *wire.Demand) *wire.Demand {
	for i, c := range m.Copies {
		m.Copies[i].Holder = wire.Contact{}
		if contact.IsNode(c.Holder) {
			m.Copies[i].Holder = contact.Bounded(c.Holder)
		}
	}
	answer := r.tracker.Receive(time.Now(), from, m)
	if len(m.Counts) > 0 || len(m.Copies) > 0 || m.Whole {
		r.ticking.Wake()
	}
	return answer
}

// tick is one interval of the tracker's, and returns when to run again.
func (r *replicator) tick(ctx context.Context) time.Duration {
	if !task.Sleep(ctx, demand.Interval) {
		return 0
	}
	work := r.tracker.Tick(time.Now())
	for _, replica := range work.Take {
		r.cfg.Tasks.Go(func(ctx context.Context) { r.take(ctx, replica) })
	}
	for _, key := range work.Drop {
		r.cfg.Tasks.Go(func(ctx context.Context) { r.cfg.Engine.Unreplicate(ctx, key) })
	}
	for _, message := range work.Send {
		send, lost := r.outbox.Add(message)
		if send {
			r.cfg.Tasks.Go(func(ctx context.Context) { r.flush(ctx, message.To) })
		} else if lost {
			r.tracker.Lost(message.To.ID)
		}
	}
	return work.Rest
}

// flush sends a neighbour all that the outbox has for it.
func (r *replicator) flush(ctx context.Context, to wire.Contact) {
	for m := r.outbox.Next(to.ID); m != nil; m = r.outbox.Next(to.ID) {
		reply, err := rpc.CallPromptly[*wire.Demand](ctx, r.cfg.Client, to, m)
		if err != nil {
			r.outbox.Abandon(to.ID)
			r.tracker.Lost(to.ID)
			r.locator.doubt(to.ID)
			return
		}
		r.receive(to.ID, &wire.Demand{At: reply.At, Copies: reply.Copies})
	}
}

func (r *replicator) take(ctx context.Context, replica demand.Replica) {
	ctx, cancel := context.WithTimeout(ctx, replicaTimeout)
	defer cancel()
	listing := r.cfg.Engine.Replicate(ctx, replica.Key, replica.Route)
	if listing.FMD != nil {
		r.cfg.Log.Debug("took a replica", "key", replica.Key, "route", replica.Route.Match)
		r.taken(replica.Key)
		// The readers around here will ask this node first, and then list themselves with it.
		r.cfg.Directory.ListHere(listing)
	}
	r.tracker.Taken(time.Now(), replica.Key)
	r.ticking.Wake()
}
