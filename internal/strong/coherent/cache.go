package coherent

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/digest"
)

const (
	// cacheSize bounds a node's values, in bytes, with entryCost for each besides.
	cacheSize = 64 << 20
	entryCost = 256
)

// An entry is a value, and when the source was asked for it.
type entry struct {
	value []byte
	since stamp
	until time.Time
}

// A cache is a node's entries, with the ledger and the lease that say which may be used.
type cache struct {
	mu      sync.Mutex
	ledger  ledger
	lease   time.Time
	entries *simplelru.LRU[digest.Key, entry]
	size    int
}

func newCache() *cache {
	c := new(cache)
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ digest.Key, e entry) { c.size -= len(e.value) + entryCost })
	return c
}

// forever is the lease of the home.
func forever() time.Time { return time.Now().AddDate(100, 0, 0) }

// leased goes by both clocks: the monotonic one may stop while the machine sleeps, and
// the other may be set back.
func (c *cache) leased() bool {
	now := time.Now()
	return now.Before(c.lease) && now.Round(0).Before(c.lease)
}

// A sighting is what a cache has for a query.
type sighting struct {
	entry
	// current is set if no write is known against the entry, and leased if none can be unknown.
	current, leased bool
}

func (c *cache) look(key digest.Key, slots []int) sighting {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(key)
	if !ok || !time.Now().Before(e.until) {
		e = entry{}
	}
	return sighting{e, c.ledger.vouches(e.since, slots), c.leased()}
}

// vouches reports whether this node can tell that nothing has changed since a stamp.
func (c *cache) vouches(since stamp, slots []int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leased() && c.ledger.vouches(since, slots)
}

func (c *cache) state() (now stamp, leased bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ledger.stamp, c.leased()
}

func (c *cache) put(key digest.Key, e entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, _ := c.entries.Peek(key); e.since.Epoch != c.ledger.Epoch || e.since.Seq < old.since.Seq || !time.Now().Before(e.until) {
		return
	}
	c.entries.Remove(key)
	c.entries.Add(key, e)
	for c.size += len(e.value) + entryCost; c.size > cacheSize; {
		c.entries.RemoveOldest()
	}
}

// change runs f with the ledger and the lease to itself.
func (c *cache) change(f func(l *ledger, lease *time.Time)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(&c.ledger, &c.lease)
}

// drop forgets everything, and gives up the lease.
func (c *cache) drop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ledger, c.lease = ledger{}, time.Time{}
	c.entries.Purge()
}
