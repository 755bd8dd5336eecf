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

// A cache is a node's entries, with the versions and the lease that say which may be used.
type cache struct {
	mu       sync.Mutex
	versions versionTable
	lease    time.Time
	entries  *simplelru.LRU[digest.Key, entry]
	size     int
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

// A lookupResult is what a cache has for a query.
type lookupResult struct {
	entry
	// current is set if no write is known against the entry, and leased if none can be unknown.
	current, leased bool
}

func (c *cache) lookup(key digest.Key, slots []int) lookupResult {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(key)
	if !ok || !time.Now().Before(e.until) {
		e = entry{}
	}
	return lookupResult{entry: e, current: c.versions.unchangedSince(e.since, slots), leased: c.leased()}
}

// unchangedSince reports whether this node can tell that nothing has changed since a stamp.
func (c *cache) unchangedSince(since stamp, slots []int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leased() && c.versions.unchangedSince(since, slots)
}

func (c *cache) state() (now stamp, leased bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.versions.stamp, c.leased()
}

func (c *cache) put(key digest.Key, e entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, _ := c.entries.Peek(key)
	outdated := e.since.Epoch != c.versions.Epoch || e.since.Seq < old.since.Seq
	if outdated || !time.Now().Before(e.until) {
		return
	}
	c.entries.Remove(key)
	c.entries.Add(key, e)
	c.size += len(e.value) + entryCost
	for c.size > cacheSize {
		c.entries.RemoveOldest()
	}
}

// change runs f with the versions and the lease to itself.
func (c *cache) change(f func(v *versionTable, lease *time.Time)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(&c.versions, &c.lease)
}

// drop forgets everything, and gives up the lease.
func (c *cache) drop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.versions = versionTable{}
	c.lease = time.Time{}
	c.entries.Purge()
}
