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

// A Tally is safe for concurrent use.
type Tally struct {
	start time.Time

	mu      sync.Mutex
	history [steps]counts // a ring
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
	heat           float64 // requests, each counting half as much every minute
	last           time.Time
}

// New returns an empty tally.
func New() *Tally {
	objects, _ := simplelru.NewLRU[string, *object](maxObjects, nil) // fails on a size of zero only
	return &Tally{start: time.Now(), objects: objects, total: newCounts(0)}
}

func newCounts(step int64) counts {
	return counts{step: step, bytes: map[policy.Source]float64{}, misses: map[policy.Reason]float64{}}
}

func (t *Tally) now() int64 { return int64(time.Since(t.start) / step) }

func (t *Tally) at(step int64) *counts {
	c := &t.history[step%steps]
	if c.step != step || c.bytes == nil {
		*c = newCounts(step)
	}
	return c
}

func (t *Tally) add(count func(*counts)) {
	count(t.at(t.now()))
	count(&t.total)
}

// Request counts a caller's request. Its URL is kept only if the response could be
// shared, as others may be personal.
func (t *Tally) Request(url string, o policy.Outcome) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hit := o.Source != policy.FromOrigin
	t.add(func(c *counts) {
		if c.requests++; hit {
			c.hits++
		} else {
			c.misses[o.Reason]++
		}
	})
	if hit || o.Reason.Shareable() {
		t.touch(url, hit)
	}
}

// Lookup counts a browser's walk. A node knows only a name for the key, and not its URL.
func (t *Tally) Lookup(name string, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.add(func(c *counts) {
		if c.lookups++; found {
			c.found++
		}
	})
	t.touch(name, found)
}

// Bytes counts what a caller has read.
func (t *Tally) Bytes(source policy.Source, n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.add(func(c *counts) { c.bytes[source] += float64(n) })
}

func (t *Tally) touch(name string, hit bool) {
	name = name[:min(len(name), maxName)]
	o, known := t.objects.Get(name)
	if !known {
		o = &object{Name: strings.Clone(name)}
		t.objects.Add(o.Name, o)
	}
	now := time.Now()
	o.heat, o.last = o.heatAt(now)+1, now
	if o.Requests++; hit {
		o.Hits++
	}
}

func (t *Tally) snapshot() (history []counts, total counts, objects []object) {
	t.mu.Lock()
	defer t.mu.Unlock()
	clone := func(c counts) counts {
		c.bytes, c.misses = maps.Clone(c.bytes), maps.Clone(c.misses)
		return c
	}
	for i, now := int64(0), t.now(); i < steps && i <= now; i++ {
		history = append(history, clone(*t.at(now - i)))
	}
	for _, o := range t.objects.Values() {
		objects = append(objects, *o)
	}
	return history, clone(t.total), objects
}
