// Package purge is a peer's memory of the site's purges.
//
// A purge cannot know how long what it covers would have lived, so it has no expiry. It is
// kept in a [Book] until a later one of the same target replaces it, or that is full. The earliest
// purge in a full book then covers everything, so nothing comes back by being forgotten.
package purge

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Capacity is how many purges a book holds. They take 2.3 MB to send.
const Capacity = 1 << 14

// A Book has the latest purge of each target. Its zero value is empty, and it is safe for
// concurrent use.
type Book struct {
	// latest is the latest At. Most FMDs were made after it, and are cleared without the lock.
	latest atomic.Int64

	mu       sync.RWMutex
	byTarget map[digest.Key]*entry
	byTime   []*entry
	heard    time.Time // when the last new purge came
}

type entry struct {
	wire.Purge
	// done is a time by which the change at the origin had been made: At, or if the
	// signer's clock is ahead, when this peer heard.
	done int64
}

func compare(a, b *entry) int {
	return cmp.Or(cmp.Compare(a.At, b.At), bytes.Compare(a.Target[:], b.Target[:]))
}

// Add keeps the purges that are new to the book, and returns them. It reports false if one would
// be new but is not valid. It stops at a forged one, but not at one that may be valid by another
// clock or site file.
func (b *Book) Add(s *site.Site, now time.Time, purges []wire.Purge) (news []wire.Purge, valid bool) {
	valid = true
	for _, p := range purges {
		b.mu.RLock()
		wanted := b.lacks(p)
		b.mu.RUnlock()
		if !wanted {
			continue
		}
		if !p.Plausible(s, now) {
			valid = false
			continue
		}
		if !p.Genuine(s) {
			return news, false
		}
		if inserted := b.insert(p, now); inserted {
			news = append(news, p)
		}
	}
	return news, valid
}

// Next returns the time for a new purge of a target: now, unless the last one is dated later.
// What was fetched since that one may be dated a millisecond after it.
func (b *Book) Next(target digest.Key, now time.Time) time.Time {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if e := b.byTarget[target]; e != nil && e.At >= now.UnixMilli() {
		return time.UnixMilli(e.At + 1)
	}
	return now
}

// lacks reports whether a purge covers anything that those in the book do not.
func (b *Book) lacks(p wire.Purge) bool {
	if old := b.byTarget[p.Target]; old != nil && old.At >= p.At {
		return false
	}
	return len(b.byTime) < Capacity || compare(b.byTime[0], &entry{Purge: p}) < 0
}

func (b *Book) insert(p wire.Purge, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.lacks(p) {
		return false
	}
	if old := b.byTarget[p.Target]; old != nil {
		b.remove(old)
	} else if len(b.byTime) == Capacity {
		b.remove(b.byTime[0])
	}
	if b.byTarget == nil {
		b.byTarget = map[digest.Key]*entry{}
	}
	// These refer to the frame that they came in, and would keep all of it in memory.
	p.Signer = bytes.Clone(p.Signer)
	p.Signature = bytes.Clone(p.Signature)

	e := &entry{Purge: p, done: min(p.At, now.UnixMilli())}
	i, _ := slices.BinarySearchFunc(b.byTime, e, compare)
	b.byTime = slices.Insert(b.byTime, i, e)
	b.byTarget[p.Target] = e
	b.heard = now
	b.latest.Store(max(b.latest.Load(), p.At))
	return true
}

func (b *Book) remove(e *entry) {
	i, _ := slices.BinarySearchFunc(b.byTime, e, compare)
	b.byTime = slices.Delete(b.byTime, i, i+1)
	delete(b.byTarget, e.Target)
}

// Has reports whether this very purge is in the book.
func (b *Book) Has(p wire.Purge) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	e := b.byTarget[p.Target]
	return e != nil && e.At == p.At && bytes.Equal(e.Signature, p.Signature) && e.Signer.Equal(p.Signer)
}

// Prune drops the purges by keys that the site no longer has, as no other peer would take them.
func (b *Book) Prune(s *site.Site) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, e := range b.byTime {
		if !s.HasKey(e.Signer) {
			delete(b.byTarget, e.Target)
		}
	}
	b.byTime = slices.DeleteFunc(b.byTime, func(e *entry) bool { return b.byTarget[e.Target] == nil })
}

// Covering returns the latest purge that covers an FMD, if any does.
func (b *Book) Covering(f *fmd.FMD) (wire.Purge, bool) {
	if f == nil {
		return wire.Purge{}, false
	}
	e := b.last(f, f.Made)
	return e.Purge, e.At != 0
}

// Covers reports whether any purge covers an FMD.
func (b *Book) Covers(f *fmd.FMD) bool {
	_, covered := b.Covering(f)
	return covered
}

// Overtook reports whether the origin may have changed a response since it was asked for.
// Only the peer that asked can tell: the FMD is dated from when the answer came.
func (b *Book) Overtook(f *fmd.FMD, asked time.Time) bool {
	return asked.UnixMilli() < b.last(f, asked).done
}

// last returns the latest entry for any of an FMD's targets, or none if that is before since.
func (b *Book) last(f *fmd.FMD, since time.Time) (last entry) {
	if since.UnixMilli() > b.latest.Load() {
		return last
	}
	targets := policy.Targets(f)
	b.mu.RLock()
	defer b.mu.RUnlock()
	if len(b.byTime) == Capacity {
		last = *b.byTime[0]
	}
	for _, target := range targets {
		if e := b.byTarget[target]; e != nil && e.At > last.At {
			last = *e
		}
	}
	if last.At < since.UnixMilli() {
		return entry{}
	}
	return last
}

// HeardSince reports whether a new purge has come since a time.
func (b *Book) HeardSince(t time.Time) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return !b.heard.Before(t)
}
