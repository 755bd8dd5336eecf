package encode

import (
	"errors"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestOnlyBodiesOfUpTo16MiBAreKept(t *testing.T) {
	cache := NewCache()
	// The cache goes by the length that it is told.
	_, err := cache.Get([32]byte{1}, Gzip, strings.NewReader("text"), 16<<20)
	swarmtest.Must(t, err)
	_, err = cache.Get([32]byte{2}, Gzip, strings.NewReader("text"), 16<<20+1)
	if !errors.Is(err, errNotCached) || cache.entries.Len() != 1 {
		t.Errorf("with a byte more: %v, and %d are kept", err, cache.entries.Len())
	}
}

func TestTheCacheKeeps64MiB(t *testing.T) {
	cache, body := NewCache(), make([]byte, 1<<20)
	keep := func(n byte, encoded []byte) {
		key := cacheKey{[32]byte{n}, Gzip}
		e := cache.entry(key)
		e.once.Do(func() { e.body = encoded })
		cache.settle(key, e)
	}
	isCompressedAgain := func(n byte) bool {
		plain := strings.NewReader("text")
		_, err := cache.Get([32]byte{n}, Gzip, plain, plain.Size())
		swarmtest.Must(t, err)
		return plain.Len() == 0
	}
	for n := range byte(64) {
		keep(n+1, body)
	}
	if isCompressedAgain(1) {
		t.Error("at 64 MiB, the first body is gone")
	}
	keep(65, body[:1])
	if isCompressedAgain(3) || !isCompressedAgain(2) {
		t.Error("a byte more did not push out just the least recently used")
	}
}
