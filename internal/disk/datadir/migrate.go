package datadir

import (
	"slices"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// migrationBatch is how many chunks are in both places at once: 10 MB.
const migrationBatch = 256

// LooseChunks returns the names of the whole chunks that have a file each, as all did in format 1.
// The store reads them there too, so [Dir.Pack] can stop at any point.
func (d *Dir) LooseChunks() ([]string, error) {
	sizes, err := d.blobs.files.List()
	var names []string
	for name, size := range sizes {
		if _, isChunk := store.ParseChunkName(name); isChunk && size == chunk.Size {
			names = append(names, name)
		}
	}
	return names, err
}

// Pack moves loose chunks into packs. It must be called before the store is opened. A file is
// deleted only once its chunk is safely in a pack.
func (d *Dir) Pack(names []string) error {
	buffer := make([]byte, chunk.Size)
	for batch := range slices.Chunk(names, migrationBatch) {
		for _, name := range batch {
			data, err := d.blobs.files.Fill(name, buffer)
			if err != nil {
				return err
			}
			if err := d.blobs.Put(name, data); err != nil {
				return err
			}
		}
		if err := d.blobs.packs.sync(); err != nil {
			return err
		}
		for _, name := range batch {
			if err := d.blobs.files.Delete(name); err != nil {
				return err
			}
		}
	}
	return nil
}
