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
	data, err := s.load(ChunkName(id), buffer)
	sum := maphash.Bytes(s.seed, data)
	if err == nil && (known == 0 || sum != known) {
		err = id.Verify(data)
	}
	s.mu.Lock()
	if err != nil {
		c.present = false
		return nil, errs.Wrap("store: reading a chunk", err)
	}
	c.sum = sum
	if buffer == nil {
		s.warm(c, data)
	}
	return data, nil
}

func (s *Store) load(name string, buffer []byte) ([]byte, error) {
	files, ok := s.blobs.(bufferedBlobs)
	if !ok {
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

// warm keeps a chunk's checked bytes in memory. It makes room by the CLOCK algorithm: the
// chunk replaces one that has not been used since the last time round the ring.
func (s *Store) warm(c *slot, data []byte) {
	if c.data != nil || c.refs == 0 {
		return
	}
	c.data = data
	if len(s.hot) <= int(min(maxHot, s.capacity/8/chunk.Size)) {
		s.hot = append(s.hot, c)
		return
	}
	for s.hot[s.nextHot].used {
		s.hot[s.nextHot].used = false
		s.nextHot = (s.nextHot + 1) % len(s.hot)
	}
	s.hot[s.nextHot].data = nil
	s.hot[s.nextHot] = c
	s.nextHot = (s.nextHot + 1) % len(s.hot)
}
