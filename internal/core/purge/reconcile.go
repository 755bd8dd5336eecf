package purge

import (
	"encoding/binary"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Two peers find where their books differ by a sum over each of 64 parts, to which a purge
// belongs by its target. Books that agree cost 512 bytes to compare.
type sums [64]uint64

func part(p wire.Purge) int { return int(p.Target[0]) % len(sums{}) }

func sum(entries []*entry) (s sums) {
	for _, e := range entries {
		s[part(e.Purge)] += (binary.BigEndian.Uint64(e.Target[8:]) | 1) * uint64(e.At)
	}
	return s
}

func (b *Book) since(at int64) []*entry {
	i, _ := slices.BinarySearchFunc(b.byTime, &entry{Purge: wire.Purge{At: at}}, compare)
	return b.byTime[i:]
}

// Request returns the request for what this book lacks, from a time in Unix milliseconds on.
func (b *Book) Request(since int64) *wire.RequestPurges {
	b.mu.RLock()
	defer b.mu.RUnlock()
	m := &wire.RequestPurges{Since: since}
	if entries := b.since(since); len(entries) > 0 {
		for _, n := range sum(entries) {
			m.Sums = binary.BigEndian.AppendUint64(m.Sums, n)
		}
	}
	return m
}

// Answer returns the replies to a request, of which there is at least one.
func (b *Book) Answer(m *wire.RequestPurges) []*wire.Purges {
	var theirs sums
	for i := range min(len(m.Sums)/8, len(theirs)) {
		theirs[i] = binary.BigEndian.Uint64(m.Sums[8*i:])
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	entries := b.since(m.Since)
	own := sum(entries)
	replies := []*wire.Purges{{}}
	most := wire.MaxPurges
	if m.Most > 0 {
		most = min(m.Most, most)
	}
	for _, e := range slices.Backward(entries) {
		if i := part(e.Purge); own[i] == theirs[i] {
			continue
		}
		last := replies[len(replies)-1]
		if len(last.Purges) == most {
			last.More = true
			last = new(wire.Purges)
			replies = append(replies, last)
			most = wire.MaxPurges
		}
		last.Purges = append(last.Purges, e.Purge)
	}
	return replies
}
