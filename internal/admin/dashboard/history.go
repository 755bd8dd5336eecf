// Package dashboard keeps a peer's recent history, and shows it as a page.
package dashboard

import (
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

const (
	// The history is a quarter of an hour.
	step, steps = 10 * time.Second, 90
	// maxObjects bounds the objects that are counted, and maxName the name of each.
	maxObjects, maxName = 1024, 200
)

// A History has the recent counts, and the totals. It is safe for concurrent use.
type History struct {
	start time.Time

	mu      sync.Mutex
	ring    [steps]counts
	total   counts
	objects *simplelru.LRU[string, *object]
}

type counts struct {
	step           int64
	requests, hits float64 // of this peer's own callers
	lookups, found float64 // by its browsers
	bytes          map[policy.Source]float64
	misses         map[policy.Reason]float64
}

type object struct {
	Name           string
	Requests, Hits int
	popularity     float64 // requests, each counting half as much every minute
	last           time.Time
}

// New returns an empty history.
func New() *History {
	objects, _ := simplelru.NewLRU[string, *object](maxObjects, nil) // fails on a size of zero only
	return &History{start: time.Now(), objects: objects, total: newCounts(0)}
}

func newCounts(step int64) counts {
	return counts{step: step, bytes: map[policy.Source]float64{}, misses: map[policy.Reason]float64{}}
}

func (h *History) now() int64 { return int64(time.Since(h.start) / step) }

func (h *History) at(step int64) *counts {
	c := &h.ring[step%steps]
	if c.step != step || c.bytes == nil {
		*c = newCounts(step)
	}
	return c
}

func (h *History) add(count func(*counts)) {
	count(h.at(h.now()))
	count(&h.total)
}

// Request counts a caller's request. Its URL is kept only if the response could be
// shared, as others may be personal.
func (h *History) Request(url string, o policy.Outcome) {
	h.mu.Lock()
	defer h.mu.Unlock()
	hit := o.Source != policy.FromOrigin
	h.add(func(c *counts) {
		c.requests++
		if hit {
			c.hits++
		} else {
			c.misses[o.Reason]++
		}
	})
	if hit || o.Reason.Shareable() {
		h.touch(url, hit)
	}
}

// Lookup counts a browser's walk. A node knows only a name for the key, and not its URL.
func (h *History) Lookup(name string, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.add(func(c *counts) {
		c.lookups++
		if found {
			c.found++
		}
	})
	h.touch(name, found)
}

// Bytes counts what a caller has read.
func (h *History) Bytes(source policy.Source, n int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.add(func(c *counts) { c.bytes[source] += float64(n) })
}

// TotalBytes returns all that callers have read, by its source.
func (h *History) TotalBytes() map[string]int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	totals := map[string]int64{}
	for source, n := range h.total.bytes {
		totals[string(source)] = int64(n)
	}
	return totals
}

func (h *History) touch(name string, hit bool) {
	name = name[:min(len(name), maxName)]
	o, known := h.objects.Get(name)
	if !known {
		o = &object{Name: strings.Clone(name)}
		h.objects.Add(o.Name, o)
	}
	now := time.Now()
	o.popularity = o.popularityAt(now) + 1
	o.last = now
	o.Requests++
	if hit {
		o.Hits++
	}
}

func (h *History) snapshot() (history []counts, total counts, objects []object) {
	h.mu.Lock()
	defer h.mu.Unlock()
	clone := func(c counts) counts {
		c.bytes, c.misses = maps.Clone(c.bytes), maps.Clone(c.misses)
		return c
	}
	for i, now := int64(0), h.now(); i < steps && i <= now; i++ {
		history = append(history, clone(*h.at(now - i)))
	}
	for _, o := range h.objects.Values() {
		objects = append(objects, *o)
	}
	return history, clone(h.total), objects
}
