package placement

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/group"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

const (
	// GroupAfter is how many objects a node looks up, one after another, before it has a group. It
	// keeps that until it has looked up none for groupIdle. A crowd's nodes want one object each, and need none.
	GroupAfter = 4
	groupIdle  = 10 * time.Minute
	// regroupEvery is how often it looks for nearer members, once it has all that it may.
	regroupEvery = 5 * group.Renewal
	// updateDelay lets the changes that come together, such as a copy and what it evicts, go together.
	updateDelay = 20 * time.Millisecond
)

// A grouper keeps a node's group, and keeps the nodes that follow this one up to date.
type grouper struct {
	cfg     *Config
	locator *locator

	group             *group.Group
	ledger            group.Ledger
	forming, updating *task.Worker

	// Only form uses these.
	chosen  time.Time
	heardOf []wire.Contact // the members of the nodes that it last timed

	mu         sync.Mutex
	lookups    int
	lastKey    digest.Key
	lastLookup time.Time
}

func newGrouper(cfg *Config, l *locator) *grouper {
	g := &grouper{cfg: cfg, locator: l, group: group.New(cfg.Self.ID())}
	g.forming = cfg.Tasks.Worker(g.form)
	g.updating = cfg.Tasks.Worker(g.updateFollowers)
	return g
}

// countLookup notes that a reader has missed this node's store.
func (g *grouper) countLookup(key digest.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.lastLookup) > groupIdle {
		g.lookups = 0
	}
	g.lastLookup = time.Now()
	if key == g.lastKey {
		return
	}
	g.lastKey = key
	g.lookups++
	if g.lookups == GroupAfter {
		g.forming.Wake()
	}
}

func (g *grouper) idle() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return time.Since(g.lastLookup) > groupIdle
}

// form chooses the members if that is due, renews its subscriptions, and returns when to run again.
func (g *grouper) form(ctx context.Context) time.Duration {
	if g.idle() || !g.cfg.Self.Listens() {
		g.group.Choose(nil, 0, 0)
		return 0
	}
	size := g.cfg.Engine.Site().Placement.GroupSize
	overdue := size > 0 && time.Since(g.chosen) > regroupEvery
	if len(g.group.Members()) != size || overdue {
		g.choose(ctx, size)
		g.chosen = time.Now()
	}
	g.cfg.Client.Each(g.group.Members(), func(member wire.Contact) error { return g.follow(ctx, member) })
	return group.Renewal
}

func (g *grouper) follow(ctx context.Context, member wire.Contact) error {
	m := g.group.Position(member.ID) // Only form removes a member, so there is one.
	m.Addrs = g.cfg.Self.Contact().Addrs
	_, err := rpc.CallPromptly[*wire.Ack](ctx, g.cfg.Client, member, m)
	if err != nil {
		g.group.Remove(member.ID)
	}
	return err
}

// choose times some nodes, and makes the nearest of them the members.
func (g *grouper) choose(ctx context.Context, size int) {
	nodes := g.nodesToTime(size)
	toOrigin := g.cfg.Origin.best()
	if toOrigin == 0 && size > 0 { // Others fetch for this node, and the witnesses above all.
		nodes = contact.Distinct(slices.Concat(nodes, g.locator.landmarks()))
	}

	var candidates []group.Candidate
	var detours []time.Duration // to the origin, by way of each node
	g.heardOf = nil
	for i, p := range pingAll(ctx, g.cfg, nodes, 1) {
		if !p.answered {
			continue
		}
		nodes[i].At = p.reply.At
		candidates = append(candidates, group.Candidate{Contact: nodes[i], RTT: p.rtt})
		g.heardOf = append(g.heardOf, contact.Nodes(contact.First(p.reply.Group))...)
		if p.reply.OriginUs > 0 {
			detours = append(detours, p.rtt+time.Duration(min(p.reply.OriginUs, wire.Space))*time.Microsecond)
		}
	}
	if toOrigin == 0 && len(detours) > 0 {
		toOrigin = slices.Min(detours)
	}
	g.group.Choose(candidates, toOrigin, size)
}

// nodesToTime returns the members and as many others again: the likeliest to be near first, and then any.
func (g *grouper) nodesToTime(size int) []wire.Contact {
	likely := slices.Concat(g.locator.zones.View().Neighbours, g.heardOf)
	rand.Shuffle(len(likely), func(i, j int) { likely[i], likely[j] = likely[j], likely[i] })
	someLikely := likely[:min(len(likely), size*3/4)]

	nodes := slices.Concat(g.group.Members(), someLikely, g.cfg.Routing.Sample(3*size), likely)
	nodes = slices.DeleteFunc(contact.Distinct(nodes), wire.Is(g.cfg.Self.ID()))
	return nodes[:min(len(nodes), 2*size)]
}

// checkMembers asks after the members among the holders that have failed a reader, and
// passes them by until they answer. Mostly one has only just evicted the copy.
func (g *grouper) checkMembers(failed []wire.PeerID) {
	if len(failed) == 0 {
		return
	}
	for _, member := range g.group.Members() {
		if !slices.Contains(failed, member.ID) || g.cfg.Reputation.Doubted(member.ID) {
			continue
		}
		g.cfg.Reputation.Doubt(member.ID)
		g.cfg.Tasks.Go(func(ctx context.Context) {
			if _, err := rpc.CallPromptly[*wire.Ping](ctx, g.cfg.Client, member, new(wire.Ping)); err == nil {
				g.cfg.Reputation.ClearDoubt(member.ID)
			}
		})
	}
}

// handleHoldings takes a member's news.
func (g *grouper) handleHoldings(_ context.Context, from wire.Contact, m *wire.Holdings, reply rpc.Reply) error {
	g.group.Apply(from.ID, m)
	position := g.group.Position(from.ID)
	if position == nil {
		return &wire.Refusal{Code: wire.Unknown}
	}
	return reply(position)
}

// handleFollow takes a follower, or renews one.
func (g *grouper) handleFollow(_ context.Context, from wire.Contact, m *wire.Follow, reply rpc.Reply) error {
	from.Addrs = m.Addrs
	taken, first := g.ledger.Follow(contact.Bounded(from), m)
	if !taken {
		return &wire.Refusal{Code: wire.Busy}
	}
	if first {
		offered := func(rec store.Record) bool { return rec.Serves > 0 }
		for _, rec := range g.cfg.Store.Recent(group.MaxHeld, offered) {
			g.ledger.Touch(rec.FMD.Key)
		}
	}
	g.updating.Wake()
	return reply(&wire.Ack{})
}

// changed notes that the node has gained or lost a copy.
func (g *grouper) changed(key digest.Key) {
	if g.ledger.Touch(key) {
		g.updating.Wake()
	}
}

// updateFollowers sends each follower what it lacks, and returns when to run again.
func (g *grouper) updateFollowers(ctx context.Context) time.Duration {
	if !task.Sleep(ctx, updateDelay) {
		return 0
	}
	updates, idle := g.ledger.Updates(g.cfg.Engine.OfferToGroup)
	for _, u := range updates {
		g.cfg.Tasks.Go(func(ctx context.Context) {
			reply, err := rpc.CallPromptly[*wire.Follow](ctx, g.cfg.Client, u.Follower, u.Holdings)
			g.ledger.Sent(u.Follower.ID, reply, err)
			g.updating.Wake()
		})
	}
	if idle {
		return 0
	}
	return time.Second
}
