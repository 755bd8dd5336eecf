package deflate

import (
	"testing"

	"github.com/crowdcache/crowdcache/chunk"
)

func TestOnlyTheChunksOfBodiesOfUpTo32MiBAreKept(t *testing.T) {
	data := text()
	for length, want := range map[int64]bool{32 << 20: true, 32<<20 + 1: false} {
		var cache Cache
		f := describe("text/css", data)
		f.Body.Length = length
		first, second := cache.deflate(f, 0, data), cache.deflate(f, 0, data)
		if first == nil || second == nil {
			t.Fatalf("a body of %d bytes: its chunk travels plain", length)
		}
		if kept := &first[0] == &second[0]; kept != want {
			t.Errorf("a body of %d bytes: its chunk is kept (%t)", length, kept)
		}
	}
}

func TestTheCacheKeeps16MiB(t *testing.T) {
	var cache Cache
	id := func(n int) chunk.ID { return chunk.ID{byte(n), byte(n >> 8)} }
	keep := func(n int, deflated []byte) {
		e := cache.entry(id(n))
		e.deflated = deflated
		cache.count(id(n), e)
	}
	const each = 32 << 10
	deflated := make([]byte, each-overhead)
	for n := range 16 << 20 / each {
		keep(n, deflated)
	}
	if !cache.entries.Contains(id(0)) {
		t.Error("at 16 MiB, the first chunk is gone")
	}
	keep(16<<20/each, nil)
	if cache.entries.Contains(id(0)) || !cache.entries.Contains(id(1)) {
		t.Error("one more did not push out just the least recently used")
	}
}
