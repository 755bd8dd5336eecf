package placement

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

const (
	// A node looks up the sets' nodes every resolveEvery, and sooner while one does not answer.
	resolveEvery   = 10 * time.Minute
	resolveRetry   = 5 * time.Second
	resolveTimeout = 10 * time.Second

	maxRemembered = 1024
)

// sets has the nodes that routes name. A route's set is the nodes that the site wants to serve
// it. They are handed whole objects, where otherwise each chunk goes to the nodes nearest its CID.
type sets struct {
	cfg       *Config
	resolving *task.Worker
	// announced has the objects that were lately handed over whole.
	announced *lru.Table[string, struct{}]
	// silent has the members that lately held a hand-over up.
	silent *lru.Table[wire.PeerID, struct{}]
	// failures counts the runs in a row in which a node did not answer. Only resolve uses it.
	failures int

	mu       sync.Mutex
	resolved map[string]wire.Contact
}

func newSets(cfg *Config) *sets {
	s := &sets{
		cfg:       cfg,
		announced: lru.New[string, struct{}](maxRemembered),
		silent:    lru.New[wire.PeerID, struct{}](maxRemembered),
		resolved:  map[string]wire.Contact{},
	}
	s.resolving = cfg.Tasks.Worker(s.resolve)
	return s
}

// resolve finds out who each node is, and returns when to run again. One that does not answer
// keeps what was known of it.
func (s *sets) resolve(ctx context.Context) time.Duration {
	names := s.names()
	if len(names) == 0 || s.cfg.Resolve == nil {
		return 0
	}
	errs := make([]error, len(names))
	var lookups sync.WaitGroup
	for i, name := range names {
		lookups.Go(func() { errs[i] = s.resolveOne(ctx, name) })
	}
	lookups.Wait()
	s.keepOnly(names)

	failed := slices.IndexFunc(errs, func(err error) bool { return err != nil })
	if failed < 0 {
		s.failures = 0
		return resolveEvery
	}
	s.failures++
	if s.failures > 1 && ctx.Err() == nil { // At the first, it may be starting too.
		s.cfg.Warn("a node of a route's set does not say who it is", "node", names[failed], "error", errs[failed])
	}
	return min(resolveRetry<<min(s.failures-1, 8), resolveEvery)
}

func (s *sets) names() []string {
	var names []string
	for _, route := range s.cfg.Engine.Site().Routes {
		names = append(names, route.Nodes...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (s *sets) resolveOne(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	info, err := s.cfg.Resolve(ctx, name)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.resolved[name] = contact.From(info)
	return nil
}

func (s *sets) keepOnly(names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.resolved, func(name string, _ wire.Contact) bool { return !slices.Contains(names, name) })
}

// members returns the first few of a route's set, in an order that all agree on for a key.
func (s *sets) members(routeID int, key digest.Key, most int) []wire.Contact {
	route := s.cfg.Engine.Site().RouteByID(routeID)
	if route == nil {
		return nil
	}
	members := contact.Distinct(s.available(route.Nodes))
	slices.SortFunc(members, func(a, b wire.Contact) int {
		if contact.Closer(a, b, key) {
			return -1
		}
		return 1
	})
	return members[:min(len(members), most)]
}

func (s *sets) available(names []string) []wire.Contact {
	s.mu.Lock()
	defer s.mu.Unlock()
	var nodes []wire.Contact
	for _, name := range names {
		node, known := s.resolved[name]
		if known && !s.cfg.Reputation.Shunned(node.ID) && !s.silent.Has(node.ID) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// takers returns the members to hand an object to: all of them, unless that would be more bytes
// than the largest object costs without a set.
func (s *sets) takers(m *wire.HandoverChunk) []wire.Contact {
	most := walk.Replication * wire.MaxHandover / cmp.Or(m.FMD.Body.Length, 1)
	return s.members(m.Route, m.FMD.Key, int(most))
}

func (s *sets) noteSilent(id wire.PeerID) { s.silent.Put(id, struct{}{}, time.Minute) }

// handedOver lists this node as a holder once it has all of an object that came for a set.
func (s *sets) handedOver(m *wire.HandoverChunk) {
	if m.Route == 0 || !contact.Contains(s.takers(m), s.cfg.Self.ID()) {
		return
	}
	whole := s.cfg.Engine.Offer(m.FMD.Key)
	if whole == nil {
		return
	}
	version := string(whole.Key[:]) + whole.Made.String()
	if s.announced.Has(version) {
		return
	}
	s.announced.Put(version, struct{}{}, time.Minute)
	s.cfg.Tasks.Go(func(ctx context.Context) { s.cfg.Directory.Announce(ctx, wire.Listing{FMD: whole}) })
}
