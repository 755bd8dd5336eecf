package store_test

import (
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestTheLongestBodyIsHalfTheStoreAndAtMost1GiB(t *testing.T) {
	for size, want := range map[int64]int64{1 << 20: 512 << 10, 2<<30 - 2: 1<<30 - 1, 2 << 30: 1 << 30, 8 << 30: 1 << 30} {
		if got := open(t, new(store.Memory), size).MaxLength(); got != want {
			t.Errorf("a store of %d bytes keeps a body of %d, want %d", size, got, want)
		}
	}
}

func TestBodiesOfNoStatedLengthEvictOnlyBeyondHalfTheStoreOnTop(t *testing.T) {
	const size = 10 * (chunk.Size + 4096) // ten copies, each of a chunk and a record
	s := open(t, new(store.Memory), size)
	for i := range byte(10) {
		swarmtest.Must(t, put(s, i, string(rune('a'+i))))
	}
	arrive := func(letter byte) {
		hold := s.HoldTentatively()
		t.Cleanup(hold.Release)
		swarmtest.Must(t, hold.Add(id(letter), content(letter)))
	}
	// Half the store is five chunks and a half, and the chunk that crosses that line is let in.
	for _, letter := range []byte("ABCDEF") {
		arrive(letter)
	}
	if copies, used := s.Usage(); copies != 10 || used != size+6*chunk.Size {
		t.Errorf("with half the store on top, it has %d copies in %d bytes", copies, used)
	}
	arrive('G')
	if copies, _ := s.Usage(); copies != 9 {
		t.Errorf("a further chunk left %d copies, want 9", copies)
	}
}

// forgetful is blobs that take no memory.
type forgetful struct{ store.Memory }

func (*forgetful) Put(string, []byte) error { return nil }

func TestAStoreHolds100000Records(t *testing.T) {
	s := open(t, new(forgetful), 2<<30)
	key := func(n int) digest.Key { return digest.Key{byte(n), byte(n >> 8), byte(n >> 16)} }
	f := &fmd.FMD{Status: 200, Made: time.UnixMilli(1), Expires: time.UnixMilli(2)} // All share it, to save memory.
	add := func(n int) {
		swarmtest.Must(t, s.Update(key(n), func(r *store.Record) bool { r.FMD = f; return true }))
	}
	for n := range 100_000 {
		add(n)
	}
	if copies, _ := s.Usage(); copies != 100_000 || !s.Full(0) {
		t.Fatalf("it has %d copies, and is full (%t)", copies, s.Full(0))
	}
	add(100_000)
	_, hasFirst := s.Peek(key(0))
	_, hasLast := s.Peek(key(100_000))
	if copies, _ := s.Usage(); copies != 100_000 || hasFirst || !hasLast {
		t.Errorf("after one more it has %d copies, the first (%t) and the last (%t)", copies, hasFirst, hasLast)
	}
}
