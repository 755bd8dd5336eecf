package coherent

import (
	"hash/crc32"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Tables are hashed to slots, which bounds a ledger whatever names are used. Two tables in one
// slot only invalidate each other.
const (
	// everything is written by a write that names no table, and read by every read.
	everything = iota
	// anything is read by a read that names no table, and written by every other write.
	anything
	firstTable
	slotCount = codec.MaxItems
)

func slotsRead(tables []string) []int {
	if len(tables) == 0 {
		return []int{everything, anything}
	}
	return append(slotsOf(tables), everything)
}

func slotsWritten(tables []string) []int {
	if len(tables) == 0 {
		return []int{everything}
	}
	return append(slotsOf(tables), anything)
}

func slotsOf(tables []string) []int {
	slots := make([]int, len(tables), len(tables)+1)
	for i, name := range tables {
		slots[i] = firstTable + int(crc32.ChecksumIEEE([]byte(strings.ToLower(name)))%(slotCount-firstTable))
	}
	return slots
}

// A stamp is a point in the home's history. Each run of the home is an epoch of its own.
type stamp struct{ Epoch, Seq int64 }

func (s *stamp) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&s.Epoch),
		2: codec.Int(&s.Seq),
	}
}

// A ledger has the writes up to a stamp.
type ledger struct {
	stamp
	slots [slotCount]slot
}

type slot struct {
	// Changed is when a write last ended, other than in an abort.
	Changed int64
	// Open counts the writes that may commit at any moment.
	Open int
}

// vouches reports whether what the source was asked for at a stamp is still so. A value has the
// stamp of when its read began, so one that comes in after a write's notice is void on arrival.
func (l *ledger) vouches(since stamp, slots []int) bool {
	return since.Epoch == l.Epoch && l.Epoch != 0 &&
		!slices.ContainsFunc(slots, func(i int) bool { return l.slots[i].Open > 0 || l.slots[i].Changed > since.Seq })
}

func (l *ledger) open(slots []int) {
	for _, i := range slots {
		l.slots[i].Open++
	}
}

func (l *ledger) close(slots []int, seq int64, changed bool) {
	l.Seq = seq
	for _, i := range slots {
		if l.slots[i].Open--; changed {
			l.slots[i].Changed = seq
		}
	}
}
