// Package lru provides the bounded table that every per-key and per-peer memory
// in crowdcache is kept in.
package lru

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A Table holds a bounded number of values, each until a time. When it is full
// the least recently used one goes. It is safe for concurrent use.
//
// golang-lru's own expiring cache runs a goroutine that cannot be stopped.
type Table[K comparable, V any] struct {
	mu      sync.Mutex
	entries *simplelru.LRU[K, entry[V]]
}

type entry[V any] struct {
	value V
	until time.Time
}

// New returns a table of the given size, which must be positive.
func New[K comparable, V any](size int) *Table[K, V] {
	entries, err := simplelru.NewLRU[K, entry[V]](size, nil)
	if err != nil {
		panic(err)
	}
	return &Table[K, V]{entries: entries}
}

// Put keeps a value for the given time.
func (t *Table[K, V]) Put(key K, value V, lifetime time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries.Add(key, entry[V]{value: value, until: time.Now().Add(lifetime)})
}

// Get returns a value whose time is not up.
func (t *Table[K, V]) Get(key K) (value V, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e, ok := t.entries.Get(key); ok && time.Now().Before(e.until) {
		return e.value, true
	}
	return value, false
}

// Has reports whether Get would succeed.
func (t *Table[K, V]) Has(key K) bool {
	_, ok := t.Get(key)
	return ok
}

// Delete forgets a key.
func (t *Table[K, V]) Delete(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries.Remove(key)
}
