package datadir

import (
	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// blobs is [store.Blobs] in a folder. Whole chunks go into packs. A record, and a body's short last
// chunk, each get a file.
type blobs struct {
	files files
	packs *packs
}

func (b blobs) packed(name string) (place, bool) {
	id, isChunk := store.ParseChunkName(name)
	if !isChunk {
		return place{}, false
	}
	return b.packs.find(id)
}

func (b blobs) Get(name string) ([]byte, error) {
	if at, found := b.packed(name); found {
		return at.pack.read(at.slot, make([]byte, chunk.Size))
	}
	return b.files.Get(name)
}

func (b blobs) Fill(name string, buffer []byte) ([]byte, error) {
	if at, found := b.packed(name); found {
		return at.pack.read(at.slot, buffer)
	}
	return b.files.Fill(name, buffer)
}

func (b blobs) Put(name string, data []byte) error {
	if id, isChunk := store.ParseChunkName(name); isChunk && len(data) == chunk.Size {
		return b.packs.put(id, data)
	}
	return b.files.Put(name, data)
}

func (b blobs) Delete(name string) error {
	if id, isChunk := store.ParseChunkName(name); isChunk {
		if found, err := b.packs.delete(id); found {
			return err
		}
	}
	return b.files.Delete(name)
}

func (b blobs) List() (map[string]int64, error) {
	sizes, err := b.files.List()
	for _, id := range b.packs.ids() {
		sizes[store.ChunkName(id)] = chunk.Size
	}
	return sizes, err
}
