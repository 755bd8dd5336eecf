package coherent

import (
	"hash/crc32"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Tables are hashed to slots, which bounds a version table whatever names are used. Two tables in one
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

// A versionTable has the writes up to a stamp.
type versionTable struct {
	stamp
	slots [slotCount]slot
}

type slot struct {
	// Changed is when a write last ended, other than in an abort.
	Changed int64
	// Open counts the writes that may commit at any moment.
	Open int
}

// unchangedSince reports whether what the source was asked for at a stamp is still so. A value has the
// stamp of when its read began, so one that comes in after a write's notice is void on arrival.
func (v *versionTable) unchangedSince(since stamp, slots []int) bool {
	if v.Epoch == 0 || since.Epoch != v.Epoch {
		return false
	}
	written := func(i int) bool { return v.slots[i].Open > 0 || v.slots[i].Changed > since.Seq }
	return !slices.ContainsFunc(slots, written)
}

func (v *versionTable) open(slots []int) {
	for _, i := range slots {
		v.slots[i].Open++
	}
}

func (v *versionTable) close(slots []int, seq int64, changed bool) {
	v.Seq = seq
	for _, i := range slots {
		v.slots[i].Open--
		if changed {
			v.slots[i].Changed = seq
		}
	}
}
