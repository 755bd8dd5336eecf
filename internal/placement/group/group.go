// Package group lets nodes that are near each other act as one cache, after Murata, Kunichika
// and Katto. A node's [Group] is the nodes nearer to it than the origin, and knows what each
// of them offers, so a hit there takes no message but the one for the chunks. Its [Ledger]
// tells the same to those who have it in their group. The two need not be the same nodes.
package group

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// memberBytes bounds the FMDs that are kept for one member.
	memberBytes = 8 << 20
	// earnedTime is how long a second copy within the group is safe from going first.
	earnedTime = 10 * time.Minute
	// maxRemembered bounds the objects whose reads are counted, and those whose copy is earned.
	maxRemembered = 1 << 14
)

// A Group is safe for concurrent use.
type Group struct {
	self wire.PeerID

	mu      sync.Mutex
	members []*member // the nearest first
	// redirects has how often each object was lately read from a member, and not kept.
	redirects *lru.Table[digest.Key, *float64]
	earned    *lru.Table[digest.Key, struct{}]
}

type member struct {
	Candidate
	epoch, version   int64
	held             map[digest.Key]*fmd.FMD
	bytes, followers int
}

// A Candidate is a node whose round trip has been measured.
type Candidate struct {
	wire.Contact
	RTT time.Duration
}

// New returns a node's empty group.
func New(self wire.PeerID) *Group {
	return &Group{
		self:      self,
		redirects: lru.New[digest.Key, *float64](maxRemembered),
		earned:    lru.New[digest.Key, struct{}](maxRemembered),
	}
}

// Choose makes the group of the nearest candidates that are nearer than the origin. Those
// who are members already get a tenth off, so that noise does not change it.
func (g *Group) Choose(candidates []Candidate, origin time.Duration, size int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var chosen []*member
	for _, c := range candidates {
		m := g.member(c.ID)
		if m == nil {
			m = &member{held: map[digest.Key]*fmd.FMD{}}
		} else {
			c.RTT -= c.RTT / 10
		}
		m.Candidate = c
		if c.RTT < origin {
			chosen = append(chosen, m)
		}
	}
	slices.SortStableFunc(chosen, func(a, b *member) int { return cmp.Compare(a.RTT, b.RTT) })
	g.members = slices.Clone(chosen[:min(len(chosen), size)])
}

func (g *Group) member(id wire.PeerID) *member {
	if i := slices.IndexFunc(g.members, func(m *member) bool { return m.ID == id }); i >= 0 {
		return g.members[i]
	}
	return nil
}

// Members returns the members, the nearest first.
func (g *Group) Members() (members []wire.Contact) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, m := range g.members {
		members = append(members, m.Contact)
	}
	return members
}

// Remove drops a member.
func (g *Group) Remove(id wire.PeerID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members = slices.DeleteFunc(g.members, func(m *member) bool { return m.ID == id })
}

// Position returns how far this node has read a member's ledger, or nil if it is no member.
func (g *Group) Position(id wire.PeerID) *wire.Follow {
	g.mu.Lock()
	defer g.mu.Unlock()
	if m := g.member(id); m != nil {
		return &wire.Follow{Epoch: m.epoch, Version: m.version}
	}
	return nil
}

// Apply takes a member's update, unless an earlier one was missed. Its FMDs are checked
// only when they are used.
func (g *Group) Apply(from wire.PeerID, h *wire.Holdings) {
	g.mu.Lock()
	defer g.mu.Unlock()
	m := g.member(from)
	if m == nil {
		return
	}
	if h.From == 0 {
		m.held = map[digest.Key]*fmd.FMD{}
		m.bytes = 0
	} else if h.Epoch != m.epoch || h.From > m.version {
		return
	}
	m.epoch = h.Epoch
	m.version = h.To
	m.followers = min(h.Followers, maxFollowers)
	for _, key := range h.Gone {
		m.forget(key)
	}
	for _, l := range h.Held {
		if l.FMD != nil {
			m.forget(l.FMD.Key)
			m.held[l.FMD.Key] = l.FMD
			m.bytes += size(l.FMD)
		}
	}
	for key := range m.held {
		if m.bytes <= memberBytes {
			break
		}
		m.forget(key)
	}
}

func (m *member) forget(key digest.Key) {
	if f := m.held[key]; f != nil {
		m.bytes -= size(f)
		delete(m.held, key)
	}
}

func (m *member) offer(key digest.Key) *fmd.FMD {
	if f := m.held[key]; f != nil && f.Fresh(time.Now()) {
		return f
	}
	return nil
}

// Listings returns what the members offer for a key: a listing for each body, the newest
// first. In each, the holder with the fewest followers is first, as it has the fewest other readers.
func (g *Group) Listings(key digest.Key) (listings []wire.Listing) {
	g.mu.Lock()
	defer g.mu.Unlock()
	holders := slices.DeleteFunc(slices.Clone(g.members), func(m *member) bool { return m.offer(key) == nil })
	slices.SortStableFunc(holders, func(a, b *member) int { return a.followers - b.followers })
	for _, m := range holders {
		f := m.held[key]
		i := slices.IndexFunc(listings, func(l wire.Listing) bool {
			return l.FMD.Body.Equal(f.Body) && bytes.Equal(l.FMD.Signature, f.Signature)
		})
		if i < 0 {
			i = len(listings)
			listings = append(listings, wire.Listing{FMD: f})
		}
		listings[i].Holders = append(listings[i].Holders, m.Contact)
	}
	slices.SortStableFunc(listings, func(a, b wire.Listing) int { return b.FMD.Made.Compare(a.FMD.Made) })
	return listings
}

// SkipsStore reports whether a node with a full store is to read an object without keeping
// it. That is so if a member has it, until this has happened beta times in a minute.
//
// A read weighs more if the holder has more followers than this node has members, as those
// are likely to be reading the same. So the nodes in many groups are relieved first.
func (g *Group) SkipsStore(f *fmd.FMD, beta int) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.IndexFunc(g.members, func(m *member) bool {
		offered := m.offer(f.Key)
		return offered != nil && offered.Body.Equal(f.Body)
	})
	if i < 0 {
		return false
	}
	times, counted := g.redirects.Get(f.Key)
	if !counted {
		times = new(float64)
		g.redirects.Put(f.Key, times, time.Minute)
	}
	weight := max(float64(g.members[i].followers)/float64(len(g.members)), 1)
	*times += weight
	if *times <= float64(beta) {
		return true
	}
	g.redirects.Delete(f.Key)
	g.Keep(f.Key)
	return false
}

// Keep notes that this node has a reason for its own copy.
func (g *Group) Keep(key digest.Key) { g.earned.Put(key, struct{}{}, earnedTime) }

// Redundant reports whether the group can do without this node's copy. All its holders rank
// each other alike, so the one that ranks first keeps its own.
func (g *Group) Redundant(key digest.Key) bool {
	rank := func(id wire.PeerID) []byte {
		sum := sha256.Sum256(append(key[:], id...))
		return sum[:]
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	outranked := slices.ContainsFunc(g.members, func(m *member) bool {
		return m.offer(key) != nil && bytes.Compare(rank(m.ID), rank(g.self)) < 0
	})
	return outranked && !g.earned.Has(key)
}
