package datadir

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/crowdcache/crowdcache/chunk"
)

// packs keeps whole chunks in a folder of numbered pack files. All slots are of one size, so any
// chunk fits the gap that another leaves, and nothing is ever moved. It is safe for concurrent use.
//
// A read may race with the reuse of its slot. The store checks all that it reads.
type packs struct {
	path string

	mu     sync.Mutex
	open   []*pack // in the order in which they are filled
	places map[chunk.ID]place
}

type place struct {
	pack *pack
	slot int
}

func openPacks(path string) (*packs, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	ps := &packs{path: path, places: map[chunk.ID]place{}}
	for _, entry := range entries {
		if _, err := strconv.ParseUint(entry.Name(), 10, 32); err != nil {
			continue
		}
		if err := ps.load(filepath.Join(path, entry.Name())); err != nil {
			return nil, errors.Join(err, ps.close())
		}
	}
	return ps, nil
}

func (ps *packs) load(path string) error {
	p, err := openPack(path)
	if err != nil {
		return err
	}
	ps.open = append(ps.open, p)
	ids, err := p.table()
	for slot, id := range ids {
		if _, repeated := ps.places[id]; id != (chunk.ID{}) && !repeated {
			p.take(slot)
			ps.places[id] = place{pack: p, slot: slot}
		}
	}
	return err
}

func (ps *packs) ids() []chunk.ID {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return slices.Collect(maps.Keys(ps.places))
}

func (ps *packs) find(id chunk.ID) (place, bool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	at, found := ps.places[id]
	return at, found
}

func (ps *packs) put(id chunk.ID, data []byte) error {
	at, err := ps.allot(id)
	if err != nil {
		return err
	}
	if err := at.pack.write(at.slot, id, data); err != nil {
		_, _ = ps.delete(id) // The first error says more.
		return err
	}
	return nil
}

// allot returns a chunk's place, which is the first free one if it has none.
func (ps *packs) allot(id chunk.ID) (place, error) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if at, found := ps.places[id]; found {
		return at, nil
	}
	p, err := ps.withRoom()
	if err != nil {
		return place{}, err
	}
	at := place{pack: p, slot: p.firstFree()}
	p.take(at.slot)
	ps.places[id] = at
	return at, nil
}

func (ps *packs) withRoom() (*pack, error) {
	for _, p := range ps.open {
		if p.count < packSlots {
			return p, nil
		}
	}
	p, err := openPack(ps.unusedPath())
	if err == nil {
		ps.open = append(ps.open, p)
	}
	return p, err
}

func (ps *packs) unusedPath() string {
	for number := len(ps.open); ; number++ {
		path := filepath.Join(ps.path, strconv.Itoa(number))
		if !slices.ContainsFunc(ps.open, func(p *pack) bool { return p.file.Name() == path }) {
			return path
		}
	}
}

// delete removes a chunk, and with a pack's last chunk the file. It reports whether the chunk was here.
func (ps *packs) delete(id chunk.ID) (found bool, err error) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	at, found := ps.places[id]
	if !found {
		return false, nil
	}
	delete(ps.places, id)
	at.pack.free(at.slot)
	if at.pack.count > 0 {
		return true, at.pack.erase(at.slot)
	}
	ps.open = slices.DeleteFunc(ps.open, func(p *pack) bool { return p == at.pack })
	return true, errors.Join(at.pack.file.Close(), os.Remove(at.pack.file.Name()))
}

// sync makes all that has been put outlast a power cut.
func (ps *packs) sync() error {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	var err error
	for _, p := range ps.open {
		err = errors.Join(err, p.file.Sync())
	}
	syncFolder(ps.path)
	return err
}

func (ps *packs) close() error {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	var err error
	for _, p := range ps.open {
		if closeErr := p.file.Close(); !errors.Is(closeErr, fs.ErrClosed) {
			err = errors.Join(err, closeErr)
		}
	}
	return err
}

// syncFolder makes a folder's new names outlast a power cut, on the systems that need and allow it.
func syncFolder(path string) {
	folder, err := os.Open(path)
	if err != nil {
		return
	}
	_ = folder.Sync()
	_ = folder.Close()
}
