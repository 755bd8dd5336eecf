package encode

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxCached is the longest body whose encoded form is kept.
	maxCached = 16 << 20
	// cacheBytes and cacheEntries bound all that is kept.
	cacheBytes, cacheEntries = 64 << 20, 1 << 14
)

var errNotCached = errors.New("the body is too long, or has no digest")

// A Cache keeps encoded bodies, so that each is compressed once. It is safe for concurrent use.
type Cache struct {
	mu      sync.Mutex
	entries *simplelru.LRU[cacheKey, *entry]
	bytes   int
}

type cacheKey struct {
	digest [sha256.Size]byte
	coding Coding
}

type entry struct {
	once sync.Once
	body []byte
	err  error
	// charged is what the entry adds to the cache's bytes. The cache's lock guards it.
	charged int
}

// NewCache returns an empty cache.
func NewCache() *Cache {
	c := new(Cache)
	c.entries, _ = simplelru.NewLRU(cacheEntries, func(_ cacheKey, e *entry) { c.bytes -= e.charged }) // The size is positive.
	return c
}

// Get returns the encoded form of the body with a digest, which must not be changed. It reads
// plain only if no other call has.
func (c *Cache) Get(digest [sha256.Size]byte, coding Coding, plain io.Reader, length int64) ([]byte, error) {
	if length > maxCached || digest == [sha256.Size]byte{} {
		return nil, errNotCached
	}
	key := cacheKey{digest, coding}
	e := c.entry(key)
	e.once.Do(func() {
		e.body, e.err = Compress(plain, coding)
		c.settle(key, e)
	})
	return e.body, e.err
}

func (c *Cache) entry(key cacheKey) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(key)
	if !ok {
		e = new(entry)
		c.entries.Add(key, e)
	}
	return e
}

// settle makes room for an entry that has been filled, or drops one that has failed.
func (c *Cache) settle(key cacheKey, e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if current, _ := c.entries.Peek(key); current != e {
		return
	}
	if e.err != nil {
		c.entries.Remove(key)
		return
	}
	e.charged = len(e.body)
	c.bytes += e.charged
	for c.bytes > cacheBytes {
		c.entries.RemoveOldest()
	}
}

// Compress encodes a whole body.
func Compress(plain io.Reader, coding Coding) ([]byte, error) {
	var encoded bytes.Buffer
	w := newCompressor(&encoded, coding, true)
	if _, err := io.Copy(w, plain); err != nil {
		return nil, err
	}
	err := w.Close()
	return bytes.Clone(encoded.Bytes()), err
}
