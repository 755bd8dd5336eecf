package node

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
)

// replicaTimeout bounds the taking of one replica.
const replicaTimeout = 10 * time.Minute

// replicating counts demand, and does what comes of that.
type replicating struct {
	*task.Chore
	*demand.Tracker
	outbox demand.Outbox
}

// tracked is a node as its [demand.Tracker] sees it.
type tracked struct{ *Node }

func (t tracked) Site() *site.Site           { return t.site() }
func (t tracked) Zones() zone.View           { return t.placing.zones.View() }
func (t tracked) Offers(key digest.Key) bool { return t.engine.Offer(key) != nil }

// countDemand counts a reader's request, if a copy here or nearer would have served it better.
func (s swarm) countDemand(want *wire.Want, holders []wire.Contact) {
	if s.site().Replicated(want.Route) == nil {
		return
	}
	at, self := s.at(), wire.PeerID(s.self)
	var toward wire.Point
	for _, h := range holders {
		if at.To(h.At) < at.To(toward) {
			toward = h.At
		}
	}
	switch {
	case slices.ContainsFunc(holders, wire.Is(self)):
		toward = wire.Point{} // It keeps the copy here.
	case at.To(toward) < coord.Near, slices.ContainsFunc(holders, func(h wire.Contact) bool { return h.Node() == self }):
		return
	case !toward.Known() && !s.as.Browser: // It could go nowhere, and this node is getting a copy.
		return
	}
	s.replicating.Read(time.Now(), want.Key, want.Route, toward)
	s.replicating.Wake()
}

func (n *Node) answerDemand(from wire.Contact, m *wire.Demand, reply func(wire.Message) error) error {
	if !n.placing.zones.View().Owns {
		return &wire.Refusal{Code: wire.Unknown}
	}
	return reply(n.receiveDemand(from.ID, m))
}

func (n *Node) receiveDemand(from wire.PeerID, m *wire.Demand) *wire.Demand {
	for i, c := range m.Copies {
		if m.Copies[i].Holder = bounded(c.Holder); !isNode(c.Holder) {
			m.Copies[i].Holder = wire.Contact{}
		}
	}
	if len(m.Counts)+len(m.Copies) > 0 || m.Whole {
		defer n.replicating.Wake()
	}
	return n.replicating.Receive(time.Now(), from, m)
}

// replicate is one interval of [demand.Tracker].
func (n *Node) replicate(ctx context.Context) time.Duration {
	if !task.Sleep(ctx, demand.Interval) {
		return 0
	}
	work := n.replicating.Tick(time.Now())
	for _, r := range work.Take {
		n.tasks.Go(func(ctx context.Context) { n.takeReplica(ctx, r) })
	}
	for _, key := range work.Drop {
		n.tasks.Go(func(ctx context.Context) { n.engine.Unreplicate(ctx, key) })
	}
	for _, letter := range work.Send {
		if send, lost := n.replicating.outbox.Add(letter); send {
			n.tasks.Go(func(ctx context.Context) { n.post(ctx, letter.To) })
		} else if lost {
			n.replicating.Lost(letter.To.ID)
		}
	}
	return work.Rest
}

// post sends a neighbour all that the outbox has for it.
func (n *Node) post(ctx context.Context, to wire.Contact) {
	outbox := &n.replicating.outbox
	for m := outbox.Next(to.ID); m != nil; m = outbox.Next(to.ID) {
		reply, err := inquire[*wire.Demand](ctx, n, to, m)
		if err != nil {
			outbox.Abandon(to.ID)
			n.replicating.Lost(to.ID)
			n.placing.zones.Doubt(to.ID)
			n.placing.doubted.Store(true)
			n.placing.Wake()
			return
		}
		n.receiveDemand(to.ID, &wire.Demand{At: reply.At, Copies: reply.Copies})
	}
}

func (n *Node) takeReplica(ctx context.Context, r demand.Replica) {
	ctx, cancel := context.WithTimeout(ctx, replicaTimeout)
	defer cancel()
	if l := n.engine.Replicate(ctx, r.Key, r.Route); l.FMD != nil {
		n.cfg.Log.Debug("took a replica", "key", r.Key, "route", r.Route.Match)
		n.grouping.Earn(r.Key)
		// The readers around here will ask this node first, and then list themselves with it.
		if n.table.Put(n.own().asHolder(l)) {
			n.own().listedAt(r.Key, n.own().as)
		}
	}
	n.replicating.Taken(time.Now(), r.Key)
	n.replicating.Wake()
}
