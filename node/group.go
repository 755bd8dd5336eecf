package node

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/group"
)

const (
	// A node has a group once it has looked up this many objects, one after another, and until
	// it has looked up none for groupIdle. A crowd's nodes want one object each, and need none.
	groupAfter, groupIdle = 4, 10 * time.Minute
	// regroup is how often it looks for nearer members, once it has all that it may.
	regroup = 5 * group.Renewal
	// updateDelay lets the changes that come together, such as a copy and what it evicts, go together.
	updateDelay = 20 * time.Millisecond
)

// grouping keeps a node's group, and its followers up to date.
type grouping struct {
	*group.Group
	ledger            group.Ledger
	forming, updating *task.Chore

	// The forming chore's own: when it last chose, and the members of those it timed.
	chosen  time.Time
	heardOf []wire.Contact

	mu      sync.Mutex
	lookups int
	lastKey digest.Key
	lastAt  time.Time
}

func (n *Node) startGrouping() {
	g := &n.grouping
	g.Group, g.forming, g.updating = group.New(wire.PeerID(n.self)), n.tasks.Chore(n.formGroup), n.tasks.Chore(n.updateFollowers)
}

// lookedUp notes that a reader has missed this node's store.
func (g *grouping) lookedUp(key digest.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.lastAt) > groupIdle {
		g.lookups = 0
	}
	if g.lastAt = time.Now(); key != g.lastKey {
		if g.lastKey, g.lookups = key, g.lookups+1; g.lookups == groupAfter {
			g.forming.Wake()
		}
	}
}

func (g *grouping) idle() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return time.Since(g.lastAt) > groupIdle
}

func (n *Node) formGroup(ctx context.Context) time.Duration {
	g, size := &n.grouping, n.site().Placement.GroupSize
	if g.idle() || !n.listens {
		g.Choose(nil, 0, 0)
		return 0
	}
	if members := len(g.Members()); members != size || size > 0 && time.Since(g.chosen) > regroup {
		n.chooseGroup(ctx, size)
		g.chosen = time.Now()
	}
	n.each(g.Members(), func(to wire.Contact) error {
		m := g.Position(to.ID) // Only this chore removes a member.
		m.Addrs = n.contact().Addrs
		_, err := inquire[*wire.Ack](ctx, n, to, m)
		if err != nil {
			g.Remove(to.ID)
		}
		return err
	})
	return group.Renewal
}

// chooseGroup times the members and as many others again: the likeliest to be near first,
// and then any.
func (n *Node) chooseGroup(ctx context.Context, size int) {
	g := &n.grouping
	likely := slices.Concat(n.placing.zones.View().Neighbours, g.heardOf)
	rand.Shuffle(len(likely), func(i, j int) { likely[i], likely[j] = likely[j], likely[i] })
	nodes := slices.Concat(g.Members(), likely[:min(len(likely), size*3/4)], n.sample(3*size), likely)
	nodes = slices.DeleteFunc(distinct(nodes), wire.Is(wire.PeerID(n.self)))
	nodes = nodes[:min(len(nodes), 2*size)]

	origin := n.originTime.least()
	if origin == 0 && size > 0 { // Others fetch for this node, and the witnesses above all.
		nodes = distinct(slices.Concat(nodes, n.landmarks()))
	}
	var candidates []group.Candidate
	var detours []time.Duration
	g.heardOf = nil
	for i, echo := range n.pingAll(ctx, nodes, 1) {
		if echo.Ping == nil {
			continue
		}
		nodes[i].At = echo.At
		candidates = append(candidates, group.Candidate{Contact: nodes[i], RTT: echo.rtt})
		g.heardOf = append(g.heardOf, nodesOf(echo.Group[:min(len(echo.Group), wire.MaxContacts)])...)
		if echo.OriginUs > 0 {
			detours = append(detours, echo.rtt+time.Duration(min(echo.OriginUs, wire.Space))*time.Microsecond)
		}
	}
	if origin == 0 && detours != nil {
		origin = slices.Min(detours)
	}
	g.Choose(candidates, origin, size)
}

func (n *Node) answerFollow(from wire.Contact, m *wire.Follow) error {
	g := &n.grouping
	from.Addrs = m.Addrs
	taken, first := g.ledger.Follow(bounded(from), m)
	if !taken {
		return &wire.Refusal{Code: wire.Busy}
	}
	if first {
		for _, rec := range n.cfg.Store.Recent(group.MaxHeld, func(rec store.Record) bool { return rec.Serves > 0 }) {
			g.ledger.Touch(rec.FMD.Key)
		}
	}
	g.updating.Wake()
	return nil
}

func (n *Node) answerHoldings(from wire.Contact, m *wire.Holdings, reply func(wire.Message) error) error {
	n.grouping.Apply(from.ID, m)
	if position := n.grouping.Position(from.ID); position != nil {
		return reply(position)
	}
	return &wire.Refusal{Code: wire.Unknown}
}

func (n *Node) updateFollowers(ctx context.Context) time.Duration {
	if !task.Sleep(ctx, updateDelay) {
		return 0
	}
	ledger := &n.grouping.ledger
	updates, idle := ledger.Updates(n.engine.Lends)
	for _, u := range updates {
		n.tasks.Go(func(ctx context.Context) {
			reply, err := inquire[*wire.Follow](ctx, n, u.Follower, u.Holdings)
			ledger.Sent(u.Follower.ID, reply, err)
			n.grouping.updating.Wake()
		})
	}
	if idle {
		return 0
	}
	return time.Second
}

// checkMembers asks after the members among the holders that have failed a reader, and
// passes them by until they answer. Mostly one has only just evicted the copy.
func (n *Node) checkMembers(tried []wire.PeerID) {
	for _, member := range n.grouping.Members() {
		if slices.Contains(tried, member.ID) && !n.doubted.Has(member.ID) {
			n.doubted.Put(member.ID, struct{}{}, doubtTime)
			n.tasks.Go(func(ctx context.Context) {
				if _, err := inquire[*wire.Ping](ctx, n, member, new(wire.Ping)); err == nil {
					n.doubted.Delete(member.ID)
				}
			})
		}
	}
}

// borrows is [engine.Config.Borrows].
func (n *Node) borrows(f *fmd.FMD) bool {
	return n.cfg.Store.Full(f.Body.Length) && n.grouping.Borrows(f, n.site().Placement.Beta)
}

// keeper is a node as its store sees it: the [store.Keeper].
type keeper struct{ *Node }

func (k keeper) LFU() bool                 { return k.site().Placement.LFU }
func (k keeper) Spare(key digest.Key) bool { return k.grouping.Spare(key) }

func (k keeper) Changed(key digest.Key) {
	if k.grouping.ledger.Touch(key) {
		k.grouping.updating.Wake()
	}
}
