package node

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A route's set is the nodes that the site wants to serve it. They are handed whole objects, where
// otherwise each chunk goes to the nodes nearest its CID.

const (
	// A node looks up the sets' nodes every resolveEvery, and sooner while one does not answer.
	resolveEvery, resolveAgain = 10 * time.Minute, 5 * time.Second
	resolveTimeout             = 10 * time.Second
)

// sets has the nodes that routes name.
type sets struct {
	resolving *task.Chore
	// announced has the objects that were lately handed over whole.
	announced *lru.Table[string, struct{}]
	// silent has the members that lately held a hand-over up.
	silent *lru.Table[wire.PeerID, struct{}]

	mu       sync.Mutex
	resolved map[string]wire.Contact
	failures int // in a row
}

func (n *Node) startSets() {
	n.sets.resolving, n.sets.announced = n.tasks.Chore(n.resolveSets), lru.New[string, struct{}](1024)
	n.sets.resolved, n.sets.silent = map[string]wire.Contact{}, lru.New[wire.PeerID, struct{}](1024)
}

// resolveSets finds out who each node is. One that does not answer keeps what was known of it.
func (n *Node) resolveSets(ctx context.Context) time.Duration {
	var names []string
	for _, route := range n.site().Routes {
		names = append(names, route.Nodes...)
	}
	slices.Sort(names)
	if names = slices.Compact(names); len(names) == 0 || n.cfg.Resolve == nil {
		return 0
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	s, errs := &n.sets, make([]error, len(names))
	var lookups sync.WaitGroup
	for i, name := range names {
		lookups.Go(func() {
			var info peer.AddrInfo
			if info, errs[i] = n.cfg.Resolve(ctx, name); errs[i] == nil {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.resolved[name] = contact(info)
			}
		})
	}
	lookups.Wait()

	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.resolved, func(name string, _ wire.Contact) bool { return !slices.Contains(names, name) })
	i := slices.IndexFunc(errs, func(err error) bool { return err != nil })
	if i < 0 {
		s.failures = 0
		return resolveEvery
	}
	if s.failures++; s.failures > 1 && n.tasks.Context().Err() == nil { // At the first, it may be starting too.
		n.warn("a node of a route's set does not say who it is", "node", names[i], "error", errs[i])
	}
	return min(resolveAgain<<min(s.failures-1, 8), resolveEvery)
}

// members returns the first few of a route's set, in an order that all agree on for a key.
func (n *Node) members(route int, key digest.Key, most int) (members []wire.Contact) {
	r := n.site().RouteByID(route)
	if r == nil {
		return nil
	}
	n.sets.mu.Lock()
	for _, name := range r.Nodes {
		if c, known := n.sets.resolved[name]; known && !n.shunned.Has(c.ID) && !n.sets.silent.Has(c.ID) {
			members = append(members, c)
		}
	}
	n.sets.mu.Unlock()
	members = distinct(members)
	slices.SortFunc(members, func(a, b wire.Contact) int {
		if closer(a, b, key) {
			return -1
		}
		return 1
	})
	return members[:min(len(members), most)]
}

// takers returns the members to hand an object to: all of them, unless that would be more bytes
// than the largest object costs without a set.
func (n *Node) takers(m *wire.HandoverChunk) []wire.Contact {
	return n.members(m.Route, m.FMD.Key, int(replicas*wire.MaxHandover/cmp.Or(m.FMD.Body.Length, 1)))
}

// tellMember is tell with less patience, as the other members' chunks wait behind it.
func (s swarm) tellMember(ctx context.Context, to wire.Contact, m wire.Message) error {
	limited, cancel := context.WithTimeout(ctx, 2*s.site().Wait)
	defer cancel()
	err := s.tell(limited, to, m)
	if limited.Err() != nil && ctx.Err() == nil {
		s.sets.silent.Put(to.ID, struct{}{}, time.Minute)
	}
	return err
}

// handedOver lists this node as a holder once it has all of an object that came for a set.
func (n *Node) handedOver(m *wire.HandoverChunk) {
	if m.Route == 0 || !slices.ContainsFunc(n.takers(m), wire.Is(wire.PeerID(n.self))) {
		return
	}
	whole := n.engine.Offer(m.FMD.Key)
	if whole == nil {
		return
	}
	if version := string(whole.Key[:]) + whole.Made.String(); !n.sets.announced.Has(version) {
		n.sets.announced.Put(version, struct{}{}, time.Minute)
		n.tasks.Go(func(ctx context.Context) { n.own().Announce(ctx, wire.Listing{FMD: whole}) })
	}
}
