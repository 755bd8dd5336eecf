// Package directory is a node's part of the swarm's directory: for the keys near
// it, the newest FMD, some holders, and who is fetching.
package directory

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// maxHolders is how many holders of each kind, browser and node, are kept. They
	// are the latest to announce, who have the most serves left and are the likeliest to be there.
	maxHolders = 2 * wire.MaxContacts
	// maxPerNode is how many of the browsers may be another node's, as it can make them up.
	maxPerNode = wire.MaxContacts / 2
	// shelfBytes bounds the listings on each of a table's two shelves.
	shelfBytes = 32 << 20
	maxLeases  = 1 << 14
)

// A Table is safe for concurrent use.
type Table struct {
	self wire.PeerID
	term time.Duration

	mu sync.Mutex
	// Anyone can make an unsigned FMD, so those are kept apart, where they can
	// neither replace a signed one nor crowd it out.
	signed, unsigned *shelf
	leases           *lru.Table[digest.Key, *lease]
	// barred has the peers that sat on a lease while another did the work.
	barred *lru.Table[wire.PeerID, struct{}]
	// failures has the keys whose origin was lately said to fail.
	failures *lru.Table[digest.Key, failure]
}

// New returns a node's empty table, whose leases last for the given term. It keeps a listing that may
// be served stale for as long after its expiry as grace says.
func New(self wire.PeerID, term time.Duration, purges *purge.Book, grace func() time.Duration) *Table {
	return &Table{
		self:     self,
		term:     term,
		signed:   newShelf(purges, grace),
		unsigned: newShelf(purges, grace),
		leases:   lru.New[digest.Key, *lease](maxLeases),
		barred:   lru.New[wire.PeerID, struct{}](maxLeases),
		failures: lru.New[digest.Key, failure](maxLeases),
	}
}

// Put lists an object, whose FMD the caller has checked, and its holders. It
// reports false if a newer FMD for another body is listed.
func (t *Table) Put(l wire.Listing) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.shelf(l.FMD.Signed())
	e := s.get(l.FMD.Key)
	switch {
	case e == nil || l.FMD.Made.After(e.FMD.Made) || !e.fresh() && l.FMD.Fresh(time.Now()):
		e = &entry{Listing: wire.Listing{FMD: l.FMD}, until: time.Now().Add(time.Until(l.FMD.Expires.Round(0)))}
	case !policy.SameBody(l.FMD, e.FMD):
		return false
	}
	if len(l.Body) > 0 {
		e.Body = slices.Clone(l.Body)
	}
	for _, holder := range l.Holders {
		e.add(holder, t.self)
		e.sent = 0
	}
	s.put(e)
	if !e.fresh() {
		return true
	}
	// A head is waited for under its own key, and under its file's.
	for _, key := range slices.Compact([]digest.Key{l.FMD.Key, policy.Home(l.FMD)}) {
		t.failures.Delete(key)
		t.wake(key)
		t.overtake(key, l)
	}
	return true
}

// Announce adds or removes a holder. It reports false if the table lacks the
// holder's FMD, and has no newer one for the same body.
func (t *Table) Announce(holder wire.Contact, a *wire.Announce) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.shelf(a.Signed)
	e := s.get(a.Key)
	if e == nil || e.FMD.Body.Digest != a.Digest || e.FMD.Made.UnixMilli() < a.Made {
		return false
	}
	e.remove(holder.ID)
	if !a.Gone && len(holder.Addrs) > 0 {
		e.add(holder, t.self)
		t.wake(policy.Home(e.FMD))
	}
	s.put(e)
	return true
}

// Get returns the newest listing that is of use to a reader.
func (t *Table) Get(reader wire.PeerID, want *wire.Want) (wire.Listing, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.get(reader, want)
}

func (t *Table) get(reader wire.PeerID, want *wire.Want) (best wire.Listing, found bool) {
	for _, key := range want.Forms.Keys(want.Key) {
		for _, s := range []*shelf{t.signed, t.unsigned} {
			e := s.get(key)
			if e == nil || !want.Stale && !e.fresh() {
				continue
			}
			l, isNews := want.Narrow(e.listing(reader))
			if isNews && (!found || l.FMD.Made.After(best.FMD.Made)) {
				best, found = l, true
			}
		}
	}
	best.Holders = Shortlist(best.Holders)
	return best, found
}

// Shortlist cuts holders, the best first, down to what fits a reply. However many
// browsers there are, it keeps a few nodes for those who can reach none of them.
func Shortlist(holders []wire.Contact) []wire.Contact {
	const fallbacks = 2
	nodes := 0
	for _, h := range holders {
		if !h.Browser {
			nodes++
		}
	}
	for i := len(holders) - 1; len(holders) > wire.MaxContacts; i-- {
		if !holders[i].Browser {
			if nodes <= fallbacks {
				continue
			}
			nodes--
		}
		holders = slices.Delete(holders, i, i+1)
	}
	return holders
}

func (t *Table) shelf(signed bool) *shelf {
	if signed {
		return t.signed
	}
	return t.unsigned
}

type entry struct {
	wire.Listing // its Holders are unused
	holders      []holder
	sent         int // waiters, of those who said how many its holder serves
	size         int
	until        time.Time // its expiry by the monotonic clock, which nobody can set back
}

func (e *entry) fresh() bool { return e.outlasts(0) }

func (e *entry) outlasts(grace time.Duration) bool {
	now := time.Now()
	return now.Before(e.until.Add(grace)) && policy.Outlasts(e.FMD, now, grace)
}

type holder struct {
	wire.Contact
	until time.Time
}

func (e *entry) add(c wire.Contact, self wire.PeerID) {
	e.remove(c.ID)
	e.holders = slices.Insert(e.holders, 0, holder{c, time.Now().Add(wire.HolderLifetime)})
	keepLatest := func(most int, counts func(holder) bool) {
		e.holders = slices.DeleteFunc(e.holders, func(h holder) bool {
			if counts(h) {
				most--
			}
			return counts(h) && most < 0
		})
	}
	keepLatest(maxPerNode, func(h holder) bool { return h.Browser && h.Node() == c.Node() && c.Node() != self })
	keepLatest(maxHolders, func(h holder) bool { return h.Browser == c.Browser })
}

func (e *entry) remove(id wire.PeerID) {
	e.holders = slices.DeleteFunc(e.holders, func(h holder) bool { return h.ID == id })
}

func (e *entry) listing(reader wire.PeerID) wire.Listing {
	l, now := e.Listing, time.Now()
	for _, h := range e.holders {
		if h.ID != reader && now.Before(h.until) {
			l.Holders = append(l.Holders, h.Contact)
		}
	}
	return l
}

// measure estimates the memory that the entry takes.
func (e *entry) measure() int {
	const perObject, perItem = 1024, 96
	size := perObject + len(e.Body) + 32*len(e.FMD.Body.IDs)
	add := func(texts []string) {
		for _, text := range texts {
			size += perItem + len(text)
		}
	}
	for name, values := range e.FMD.Header {
		size += len(name)
		add(values)
	}
	for _, h := range e.holders {
		add(h.Addrs)
	}
	return size
}

// A shelf holds entries up to shelfBytes: fresh ones, and those that may yet stand in for an origin that fails.
type shelf struct {
	entries *simplelru.LRU[digest.Key, *entry]
	size    int
	purges  *purge.Book
	grace   func() time.Duration
}

func newShelf(purges *purge.Book, grace func() time.Duration) *shelf {
	s := &shelf{purges: purges, grace: grace}
	s.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ digest.Key, e *entry) { s.size -= e.size }) // fails on a size of zero only
	return s
}

func (s *shelf) get(key digest.Key) *entry {
	e, ok := s.entries.Get(key)
	if ok && (!e.outlasts(s.grace()) || s.purges.Covers(e.FMD)) {
		s.entries.Remove(key)
		return nil
	}
	return e
}

func (s *shelf) put(e *entry) {
	s.entries.Remove(e.FMD.Key)
	e.size = e.measure()
	s.size += e.size
	s.entries.Add(e.FMD.Key, e)
	for s.size > shelfBytes {
		s.entries.RemoveOldest()
	}
}
