package store

import (
	"io/fs"
	"sync"
)

// Blobs is where a [Store] keeps its bytes. Names are lower-case letters and
// digits. An implementation is safe for concurrent use.
type Blobs interface {
	// Get returns bytes that the caller must not change.
	Get(name string) ([]byte, error)
	// Put replaces a blob in one step: a process that dies meanwhile leaves the old
	// blob or the new, or if there was none, perhaps a part of the new. The caller
	// must not change data afterwards.
	Put(name string, data []byte) error
	// Delete succeeds if there is no such blob.
	Delete(name string) error
	// List returns every blob's size, by name.
	List() (map[string]int64, error)
}

// bufferedBlobs are [Blobs] that can read into their caller's buffer, and whose Put does not
// keep the slice that it is given.
type bufferedBlobs interface {
	// Fill returns the start of a blob, as much as buffer holds.
	Fill(name string, buffer []byte) ([]byte, error)
}

// Memory is [Blobs] that last as long as the process. Its zero value is empty.
type Memory struct {
	mu    sync.RWMutex
	blobs map[string][]byte
}

// Get implements [Blobs].
func (m *Memory) Get(name string) ([]byte, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	data, ok := m.blobs[name]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return data, nil
}

// Put implements [Blobs].
func (m *Memory) Put(name string, data []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.blobs == nil {
		m.blobs = map[string][]byte{}
	}
	m.blobs[name] = data
	return nil
}

// Delete implements [Blobs].
func (m *Memory) Delete(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.blobs, name)
	return nil
}

// List implements [Blobs].
func (m *Memory) List() (map[string]int64, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	sizes := make(map[string]int64, len(m.blobs))
	for name, data := range m.blobs {
		sizes[name] = int64(len(data))
	}
	return sizes, nil
}
