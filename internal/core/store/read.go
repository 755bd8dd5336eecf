package store

import (
	"hash/maphash"
	"slices"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/errs"
)

// Chunk returns a chunk's verified bytes, which the caller must not change. A
// chunk that proves damaged is forgotten.
func (s *Store) Chunk(id chunk.ID) ([]byte, error) { return s.Skim(id, nil) }

// Skim is Chunk for a pass through a long body, which would only push the chunks that
// are in demand out of memory. It may use a buffer, if it is given one of a chunk's size.
func (s *Store) Skim(id chunk.ID, buffer []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.chunks[id]
	switch {
	case c == nil || !c.present:
		return nil, ErrMissing
	case c.data != nil:
		c.used = true
		return c.data, nil
	}
	known := c.sum
	s.mu.Unlock()
	data, err := s.load(chunkName(id), buffer)
	sum := maphash.Bytes(s.seed, data)
	if err == nil && (known == 0 || sum != known) {
		err = id.Verify(data)
	}
	s.mu.Lock()
	if err != nil {
		c.present = false
		return nil, errs.Wrap("store: reading a chunk", err)
	}
	if c.sum = sum; buffer == nil {
		s.warm(c, data)
	}
	return data, nil
}

func (s *Store) load(name string, buffer []byte) ([]byte, error) {
	files, fills := s.blobs.(filler)
	if !fills {
		return s.blobs.Get(name)
	}
	if buffer != nil {
		return files.Fill(name, buffer)
	}
	data, err := files.Fill(name, make([]byte, chunk.Size))
	if len(data) < chunk.Size/2 {
		data = slices.Clone(data) // It may be kept.
	}
	return data, err
}

// warm keeps a chunk's checked bytes in memory, in place of one that has not been used
// since the last time round.
func (s *Store) warm(c *slot, data []byte) {
	if c.data != nil || c.refs == 0 {
		return
	}
	if c.data = data; len(s.hot) <= int(min(maxHot, s.capacity/8/chunk.Size)) {
		s.hot = append(s.hot, c)
		return
	}
	for ; s.hot[s.nextHot].used; s.nextHot = (s.nextHot + 1) % len(s.hot) {
		s.hot[s.nextHot].used = false
	}
	s.hot[s.nextHot].data, s.hot[s.nextHot] = nil, c
	s.nextHot = (s.nextHot + 1) % len(s.hot)
}
