package store

import (
	"errors"
	"hash/maphash"
	"slices"

	"github.com/crowdcache/crowdcache/chunk"
)

var errReleased = errors.New("store: the hold was released")

// A Hold keeps chunks from eviction while they are being read or collected. It
// is safe for concurrent use.
type Hold struct {
	store *Store

	// guarded by store.mu
	ids      []chunk.ID
	released bool
	// While tentative is set, chunks evict nothing. overdrawn is what they have taken beyond that.
	tentative bool
	overdrawn int64
}

// Hold returns a hold on the given chunks, whether they are here yet or not.
func (s *Store) Hold(ids ...chunk.ID) *Hold {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ref(ids)
	return &Hold{store: s, ids: slices.Clip(ids)}
}

// HoldTentatively returns a hold for a body that may prove too long to keep. Until it is
// settled its chunks evict nothing, and so the store may be over its capacity by [Store.MaxLength].
func (s *Store) HoldTentatively() *Hold { return &Hold{store: s, tentative: true} }

// Settle makes room for the chunks of a tentative hold.
func (h *Hold) Settle() {
	h.store.mu.Lock()
	defer h.store.mu.Unlock()
	h.settle()
}

func (h *Hold) settle() {
	h.store.overdrawn -= h.overdrawn
	h.tentative, h.overdrawn = false, 0
	_ = h.store.reserve(0) // What it cannot evict now, the next write will.
}

// charge makes room for n more bytes.
func (h *Hold) charge(n int64) error {
	s := h.store
	if !h.tentative || s.overdrawn > s.MaxLength() {
		return s.reserve(n)
	}
	s.used += n
	s.overdrawn += n
	h.overdrawn += n
	return nil
}

// Copies reports whether the bytes given to [Hold.Add] may be changed afterwards.
func (s *Store) Copies() bool {
	_, copies := s.blobs.(bufferedBlobs)
	return copies
}

// Add stores a chunk that the caller has verified, and holds it.
// Once released, it stays only if a record names it.
func (h *Hold) Add(id chunk.ID, data []byte) error {
	s, ids := h.store, []chunk.ID{id}
	s.mu.Lock()
	defer s.mu.Unlock()
	if h.released {
		return errReleased
	}
	s.ref(ids)
	h.ids = append(h.ids, id)
	c := s.chunks[id]
	if c.present {
		return nil
	}
	if c.cost == 0 {
		if err := h.charge(cost(int64(len(data)))); err != nil {
			return err
		}
		c.cost = cost(int64(len(data)))
	}

	// The write runs unlocked, under a reference of its own: a Release meanwhile
	// must not leave a blob that nothing accounts for.
	s.ref(ids)
	defer s.unref(ids)
	var sum uint64
	err := s.write(func() error {
		s.mu.Unlock()
		defer s.mu.Lock()
		sum = maphash.Bytes(s.seed, data)
		return s.blobs.Put(ChunkName(id), data)
	})
	c.sum = sum
	if err == nil {
		c.present = true
	}
	return err
}

// Release ends the hold. It may be called more than once.
func (h *Hold) Release() {
	h.store.mu.Lock()
	defer h.store.mu.Unlock()
	h.store.unref(h.ids)
	h.ids = nil
	h.released = true
	if h.tentative {
		h.settle()
	}
}
