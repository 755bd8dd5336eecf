package datadir

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/crowdcache/crowdcache/chunk"
)

// A pack file is a table of packSlots chunk IDs, followed by a slot of [chunk.Size] bytes for each.
// A free slot's ID is zero.
const (
	packSlots = 1024
	idSize    = len(chunk.ID{})
	tableSize = packSlots * idSize
)

// A pack is one open pack file. Its methods that read and write are safe for concurrent use.
type pack struct {
	file *os.File
	// writing has writers sleep for their turn. Linux takes one write to a file at a time, and has the others spin.
	writing sync.Mutex
	// taken says which slots have a chunk, and count how many do.
	taken [packSlots]bool
	count int
}

func openPack(path string) (*pack, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return &pack{file: file}, nil
}

// table returns the ID in each slot. A file that was cut short has free slots for the rest.
func (p *pack) table() ([]chunk.ID, error) {
	data := make([]byte, tableSize)
	if _, err := p.file.ReadAt(data, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	var ids []chunk.ID
	for entry := range slices.Chunk(data, idSize) {
		ids = append(ids, chunk.ID(entry))
	}
	return ids, nil
}

func slotOffset(slot int) int64 { return int64(tableSize) + int64(slot)*chunk.Size }

func (p *pack) read(slot int, buffer []byte) ([]byte, error) {
	n, err := p.file.ReadAt(buffer[:min(len(buffer), chunk.Size)], slotOffset(slot))
	return buffer[:n], err
}

// write stores the ID last, so that a process which dies meanwhile leaves the slot free.
func (p *pack) write(slot int, id chunk.ID, data []byte) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	if _, err := p.file.WriteAt(data, slotOffset(slot)); err != nil {
		return err
	}
	return p.label(slot, id)
}

// erase frees a slot on disk, and gives its space back where the system can.
func (p *pack) erase(slot int) error {
	punchHole(p.file, slotOffset(slot), chunk.Size)
	return p.label(slot, chunk.ID{})
}

func (p *pack) label(slot int, id chunk.ID) error {
	_, err := p.file.WriteAt(id[:], int64(slot*idSize))
	return err
}

func (p *pack) take(slot int) {
	p.taken[slot] = true
	p.count++
}

func (p *pack) free(slot int) {
	p.taken[slot] = false
	p.count--
}

func (p *pack) firstFree() int { return slices.Index(p.taken[:], false) }
