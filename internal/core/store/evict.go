package store

import (
	"sync/atomic"

	"github.com/crowdcache/crowdcache/digest"
)

// sampleSize is how many records an eviction chooses among. In a larger store the choice is
// an estimate, and takes no longer.
const sampleSize = 32

// A Keeper has a say in what a store evicts. It is called under the store's lock.
type Keeper interface {
	// LFU reports whether to evict what is used least often, and not least recently.
	LFU() bool
	// Redundant reports whether a copy is to go before any that is not redundant.
	Redundant(digest.Key) bool
	// Changed is told of each record that is added, replaced or removed.
	Changed(digest.Key)
}

type usage struct {
	revision atomic.Uint64
	keeper   Keeper
	// uses counts each record's readers. The counts are halved whenever there have been ten
	// readers for each record, so that recent readers weigh more.
	uses      map[digest.Key]int
	sinceAged int
}

// SetKeeper gives the store its keeper.
func (s *Store) SetKeeper(k Keeper) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keeper = k
	s.uses = map[digest.Key]int{}
	for _, key := range s.records.Keys() {
		s.uses[key] = 0
	}
}

// Used counts a reader of a key's copy.
func (s *Store) Used(key digest.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n, kept := s.uses[key]; kept {
		s.uses[key] = n + 1
	}
	s.sinceAged++
	if s.sinceAged > 10*len(s.uses) {
		s.sinceAged = 0
		for key := range s.uses {
			s.uses[key] /= 2
		}
	}
}

// Revision returns a number that grows whenever a record is added, replaced or removed.
func (s *Store) Revision() uint64 { return s.revision.Load() }

func (u *usage) added(key digest.Key) {
	u.revision.Add(1)
	if u.keeper != nil {
		u.uses[key] = max(u.uses[key], 1)
		u.keeper.Changed(key)
	}
}

func (u *usage) removed(key digest.Key) {
	u.revision.Add(1)
	if u.keeper != nil {
		delete(u.uses, key)
		u.keeper.Changed(key)
	}
}

// evict removes one record, and reports false if there is none.
func (s *Store) evict() bool {
	victim, _, ok := s.records.GetOldest()
	if !ok {
		return false
	}
	if s.keeper != nil {
		victim = s.chooseVictim(victim)
	}
	return s.records.Remove(victim)
}

// chooseVictim looks in a sample for a better record to evict than the least recently used.
func (s *Store) chooseVictim(oldest digest.Key) digest.Key {
	lfu := s.keeper.LFU()
	victim, victimIsRedundant := oldest, s.keeper.Redundant(oldest)
	sampled := 0
	for key, uses := range s.uses { // A map starts anywhere.
		if sampled == sampleSize {
			break
		}
		sampled++
		// A copy that is just being read or filled would free nothing.
		e, _ := s.records.Peek(key)
		if ids := e.FMD.Body.IDs; len(ids) == 0 || s.chunks[ids[0]].refs > 1 {
			continue
		}
		redundant := s.keeper.Redundant(key)
		better := redundant
		if redundant == victimIsRedundant {
			better = (lfu || redundant) && uses < s.uses[victim]
		}
		if better {
			victim, victimIsRedundant = key, redundant
		}
	}
	return victim
}
