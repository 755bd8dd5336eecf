// Package store keeps a peer's copies: a record for each key, and the chunks
// that records name, each once.
//
// It relies on no flush to disk. Every blob can be checked on its own and is
// checked when read from it, so a crash or a damaged file costs a copy and nothing else.
package store

import (
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"syscall"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/errs"
)

const (
	// maxRecords bounds the index, which is kept in memory.
	maxRecords = 100_000
	// block is the unit in which a file system spends space, and so the store.
	block = 4 << 10
	// maxHot bounds the chunks that are also kept in memory: 20 MB, or an eighth of the store.
	maxHot = 512
)

// Errors of a [Store].
var (
	ErrFull    = errors.New("store: full of chunks that are in use")
	ErrMissing = errors.New("store: no such chunk")
)

// A Store is safe for concurrent use. When it is full it evicts the records that
// were used least recently, unless it has a [Keeper].
type Store struct {
	blobs    Blobs
	capacity int64
	seed     maphash.Seed

	mu   sync.Mutex
	used int64
	// overdrawn is the part of used that tentative holds have, and that does not count against the capacity.
	overdrawn int64
	records   *simplelru.LRU[digest.Key, entry]
	usage     // for a keeper
	notes     map[digest.Key]struct{}
	replicas  map[digest.Key]int64 // their lengths
	expected  map[digest.Key]int64 // those of the replicas that are on their way
	chunks    map[chunk.ID]*slot
	// hot has chunks that were checked lately, in a ring.
	hot     []*slot
	nextHot int
}

type entry struct {
	Record
	cost int64
}

// A slot exists while a record or a [Hold] names its chunk.
type slot struct {
	refs    int
	cost    int64 // charged from just before the blob is written
	present bool
	// sum, unless zero, is a quick hash of bytes that were verified. It catches later
	// damage as well as SHA-256 would, at a tenth of the cost.
	sum  uint64
	data []byte // while it is hot
	used bool   // since the ring last came round
}

func cost(size int64) int64 { return (size + block - 1) / block * block }

// Open returns the store that blobs hold, and keeps it within capacity bytes. It
// removes what a crash left behind.
func Open(blobs Blobs, capacity int64) (*Store, error) {
	sizes, err := blobs.List()
	if err != nil {
		return nil, errs.Wrap("store", err)
	}
	s := &Store{
		blobs:    blobs,
		capacity: capacity,
		seed:     maphash.MakeSeed(),
		notes:    map[digest.Key]struct{}{},
		replicas: map[digest.Key]int64{},
		expected: map[digest.Key]int64{},
		chunks:   map[chunk.ID]*slot{},
	}
	s.records, _ = simplelru.NewLRU(maxRecords, s.evicted) // fails on a size of zero only
	s.loadRecords(sizes)
	s.loadChunks(sizes)
	return s, s.reserve(0)
}

// loadRecords indexes the records among the blobs, the oldest first, and deletes damaged ones.
func (s *Store) loadRecords(sizes map[string]int64) {
	var entries []*entry
	for name, size := range sizes {
		key, ok := parseName(name, recordPrefix)
		if !ok {
			continue
		}
		data, err := s.blobs.Get(name)
		r, ok := decodeRecord(data)
		if err != nil || !ok || r.FMD.Key != key {
			s.discard(name)
			continue
		}
		entries = append(entries, &entry{Record: r, cost: cost(size)})
	}
	slices.SortStableFunc(entries, func(a, b *entry) int { return a.FMD.Made.Compare(b.FMD.Made) })
	for _, e := range entries {
		s.used += e.cost
		s.ref(e.FMD.Body.IDs)
		s.index(e.FMD.Key, *e)
	}
}

// loadChunks counts the chunks among the blobs, and deletes those that no record names.
func (s *Store) loadChunks(sizes map[string]int64) {
	for name, size := range sizes {
		id, ok := ParseChunkName(name)
		if !ok {
			continue
		}
		c := s.chunks[id]
		if c == nil {
			s.discard(name)
			continue
		}
		c.present = true
		c.cost = cost(size)
		s.used += c.cost
	}
}

// MaxLength is the longest body worth keeping. A longer one would push most of
// the others out.
func (s *Store) MaxLength() int64 { return min(s.capacity/2, fmd.MaxLength) }

// Full reports whether a body of some length could be kept only by evicting.
func (s *Store) Full(length int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used+cost(length)+block > s.capacity || s.records.Len() == maxRecords
}

// Usage returns the number of copies, and the bytes in use.
func (s *Store) Usage() (copies int, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.records.Len() - len(s.notes), s.used
}

// Peek returns the record for a key, and leaves its place in the order of eviction.
func (s *Store) Peek(key digest.Key) (Record, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, ok := s.records.Peek(key)
	return e.Record, ok
}

// Get returns the record for a key, and counts it as used.
func (s *Store) Get(key digest.Key) (Record, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, ok := s.records.Get(key)
	return e.Record, ok
}

// Recent returns up to n records that keep accepts, the last used first.
func (s *Store) Recent(n int, keep func(Record) bool) (records []Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range slices.Backward(s.records.Values()) {
		if len(records) < n && keep(e.Record) {
			records = append(records, e.Record)
		}
	}
	return records
}

// Update replaces the record for a key in one step. change gets the present
// record, whose FMD is nil if there is none, and reports whether it changed it.
// It must not call the store.
func (s *Store) Update(key digest.Key, change func(*Record) bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, _ := s.records.Get(key)
	r := old.Record
	if changed := change(&r); !changed {
		return nil
	}
	data := encodeRecord(r)
	e := entry{Record: r, cost: cost(int64(len(data)))}

	// The new record claims its chunks before the old one lets go of them.
	s.ref(r.FMD.Body.IDs)
	if old.FMD != nil {
		s.used -= old.cost
		s.records.Add(key, entry{Record: old.Record})
	}
	err := s.reserve(e.cost)
	if err == nil {
		err = s.write(func() error { return s.blobs.Put(recordName(key), data) })
		if err != nil {
			s.used -= e.cost
		}
	}
	if err != nil {
		s.records.Remove(key)
		s.unref(r.FMD.Body.IDs)
		return err
	}
	if old, kept := s.records.Peek(key); kept {
		s.unref(old.FMD.Body.IDs)
	}
	s.index(key, e)
	return nil
}

func (s *Store) index(key digest.Key, e entry) {
	delete(s.notes, key)
	if e.Note {
		s.notes[key] = struct{}{}
	}
	delete(s.replicas, key)
	if e.Replica {
		s.replicas[key] = e.FMD.Body.Length
	}
	s.records.Add(key, e)
	s.added(key)
}

// Delete removes the record for a key.
func (s *Store) Delete(key digest.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records.Remove(key)
}

// DeleteFunc removes the records that del accepts. It calls that without the store's lock.
func (s *Store) DeleteFunc(del func(Record) bool) {
	s.mu.Lock()
	entries := s.records.Values()
	s.mu.Unlock()
	for _, e := range entries {
		if del(e.Record) {
			s.mu.Lock()
			if now, _ := s.records.Peek(e.FMD.Key); now.FMD == e.FMD {
				s.records.Remove(e.FMD.Key)
			}
			s.mu.Unlock()
		}
	}
}

// Has reports whether all the given chunks are here.
func (s *Store) Has(ids ...chunk.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		if c := s.chunks[id]; c == nil || !c.present {
			return false
		}
	}
	return true
}

// write calls put, and evicts for it if the disk is full before the store is.
func (s *Store) write(put func() error) error {
	err := put()
	for tries := 0; errors.Is(err, syscall.ENOSPC) && tries < 16; tries++ {
		if !s.evict() {
			break
		}
		err = put()
	}
	return err
}

// reserve charges for n more bytes, evicting as it must.
func (s *Store) reserve(n int64) error {
	for s.used-s.overdrawn+n > s.capacity {
		if !s.evict() {
			return ErrFull
		}
	}
	s.used += n
	return nil
}

func (s *Store) evicted(key digest.Key, e entry) {
	delete(s.notes, key)
	delete(s.replicas, key)
	s.removed(key)
	s.discard(recordName(key))
	s.used -= e.cost
	s.unref(e.FMD.Body.IDs)
}

func (s *Store) ref(ids []chunk.ID) {
	for _, id := range ids {
		if s.chunks[id] == nil {
			s.chunks[id] = new(slot)
		}
		s.chunks[id].refs++
	}
}

func (s *Store) unref(ids []chunk.ID) {
	for _, id := range ids {
		c := s.chunks[id]
		c.refs--
		if c.refs > 0 {
			continue
		}
		delete(s.chunks, id)
		if c.cost > 0 {
			s.used -= c.cost
			s.discard(ChunkName(id))
		}
	}
}

// discard deletes a blob. If that fails, the next Open finds the blob again.
func (s *Store) discard(name string) { _ = s.blobs.Delete(name) }
