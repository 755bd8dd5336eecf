package deflate

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// capacity bounds a cache's memory, of which an entry takes overhead besides its bytes.
	capacity = 16 << 20
	overhead = 256
	// maxCached is the longest body whose chunks are kept. A pass through a longer one would
	// push out all else, and its own start too.
	maxCached = 2 * capacity
)

// A Cache compresses a chunk once for all of its readers. It is safe for concurrent use, and
// its zero value is ready and holds no memory.
type Cache struct {
	mu      sync.Mutex
	entries *simplelru.LRU[chunk.ID, *entry]
	size    int
}

type entry struct {
	once     sync.Once
	deflated []byte // nil if the chunk travels plain
	size     int    // as the cache has counted it; guarded by the cache's lock
}

// Reply returns the reply that carries a body's i-th chunk, which is data, to the sender of a request.
func (c *Cache) Reply(m *wire.RequestChunk, f *fmd.FMD, i int, data []byte) *wire.ReplyChunk {
	if !m.Deflate {
		return &wire.ReplyChunk{Data: data}
	}
	deflated := c.deflate(f, i, data)
	if deflated == nil {
		return &wire.ReplyChunk{Data: data}
	}
	return &wire.ReplyChunk{Deflated: deflated}
}

// Handover returns a hand-over with its chunk compressed, or m itself if that travels plain.
func (c *Cache) Handover(m *wire.HandoverChunk) *wire.HandoverChunk {
	deflated := c.deflate(m.FMD, m.Index, m.Data)
	if deflated == nil {
		return m
	}
	compressed := *m
	compressed.Data = nil
	compressed.Deflated = deflated
	return &compressed
}

// deflate returns nil if the chunk travels plain. Other callers are given the same bytes.
func (c *Cache) deflate(f *fmd.FMD, i int, data []byte) []byte {
	types := f.Header["content-type"]
	if len(types) == 0 || !Compressible(types[0]) {
		return nil
	}
	if f.Body.Length > maxCached {
		return compress(data)
	}
	id := f.Body.IDs[i]
	e := c.entry(id)
	e.once.Do(func() {
		e.deflated = compress(data)
		c.count(id, e)
	})
	return e.deflated
}

func (c *Cache) entry(id chunk.ID) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		evicted := func(_ chunk.ID, e *entry) { c.size -= e.size }
		c.entries, _ = simplelru.NewLRU(math.MaxInt, evicted) // The size is positive.
	}
	e, ok := c.entries.Get(id)
	if !ok {
		e = new(entry)
		c.entries.Add(id, e)
	}
	return e
}

// count makes room for an entry that has just been filled.
func (c *Cache) count(id chunk.ID, e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	current, _ := c.entries.Peek(id)
	if current != e { // It was evicted meanwhile.
		return
	}
	e.size = overhead + cap(e.deflated)
	c.size += e.size
	for c.size > capacity {
		c.entries.RemoveOldest()
	}
}
