package engine

import (
	"slices"
	"sync"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

const (
	maxQuotas = 256
	// memorySlices is the quota in a store that is in memory: enough for readers who keep in step.
	memorySlices = 2 * (maxAhead + 1)
)

// A sliceQuota keeps a file that is longer than any body worth keeping from pushing all else out of the store.
// Once it has half of a full store, its new slices take the place of its old ones. It is safe for concurrent use.
type sliceQuota struct {
	store *store.Store

	mu sync.Mutex
	// byFile has the keys of each such file's slices, the oldest first.
	byFile *lru.Table[digest.Key, []digest.Key]
}

func newSliceQuota(s *store.Store) *sliceQuota {
	return &sliceQuota{store: s, byFile: lru.New[digest.Key, []digest.Key](maxQuotas)}
}

// isWorthKeeping reports whether a store should take a body that another peer has. One in memory is
// too small to be of use for a file that it cannot hold, and keeps only the slices that it fetches.
func isWorthKeeping(s *store.Store, f *fmd.FMD) bool {
	file, _ := policy.FileOf(f.Header)
	if onDisk := s.Copies(); !onDisk && file.Length > s.MaxLength() {
		return false
	}
	return f.Body.Length <= s.MaxLength()
}

// charge is told of each FMD that has been stored, and deletes any slices that it displaces.
func (q *sliceQuota) charge(f *fmd.FMD) {
	file, _ := policy.FileOf(f.Header)
	if !policy.IsSlice(f) || file.Length <= q.store.MaxLength() {
		return
	}
	url := policy.Targets(f)[0]
	q.mu.Lock()
	defer q.mu.Unlock()
	keys, _ := q.byFile.Get(url)
	if !slices.Contains(keys, f.Key) {
		keys = append(keys, f.Key)
	}
	for len(keys) > 1 && q.isExceeded(len(keys)) {
		q.store.Delete(keys[0])
		keys = keys[1:]
	}
	q.byFile.Put(url, keys, forever)
}

func (q *sliceQuota) isExceeded(count int) bool {
	if onDisk := q.store.Copies(); !onDisk && count > memorySlices {
		return true
	}
	return int64(count)*policy.SliceSize > q.store.MaxLength() && q.store.Full((maxAhead+1)*policy.SliceSize)
}
