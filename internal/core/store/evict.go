package store

import "github.com/crowdcache/crowdcache/digest"

// sampleSize is how many records an eviction chooses among. In a larger store the choice is
// an estimate, and takes no longer.
const sampleSize = 32

// A Keeper has a say in what a store evicts. It is called under the store's lock.
type Keeper interface {
	// LFU reports whether to evict what is used least often, and not least recently.
	LFU() bool
	// Spare reports whether a copy is to go before any that is not spare.
	Spare(digest.Key) bool
	// Changed is told of each record that is added, replaced or removed.
	Changed(digest.Key)
}

type usage struct {
	keeper Keeper
	// uses counts each record's readers. The counts are halved whenever there have been ten
	// readers for each record, so that old fame fades.
	uses      map[digest.Key]int
	sinceAged int
}

// SetKeeper gives the store its keeper.
func (s *Store) SetKeeper(k Keeper) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keeper, s.uses = k, map[digest.Key]int{}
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
	if s.sinceAged++; s.sinceAged > 10*len(s.uses) {
		s.sinceAged = 0
		for key := range s.uses {
			s.uses[key] /= 2
		}
	}
}

func (u *usage) added(key digest.Key) {
	if u.keeper != nil {
		u.uses[key] = max(u.uses[key], 1)
		u.keeper.Changed(key)
	}
}

func (u *usage) removed(key digest.Key) {
	if u.keeper != nil {
		delete(u.uses, key)
		u.keeper.Changed(key)
	}
}

// evict removes one record, and reports false if there is none.
func (s *Store) evict() bool {
	victim, _, ok := s.records.GetOldest()
	if !ok || s.keeper == nil {
		return ok && s.records.Remove(victim)
	}
	lfu, spare, left := s.keeper.LFU(), s.keeper.Spare(victim), sampleSize
	for key, uses := range s.uses { // A map starts anywhere.
		if left--; left < 0 {
			break
		}
		// A copy that is just being read or filled would free nothing.
		e, _ := s.records.Peek(key)
		if ids := e.FMD.Body.IDs; len(ids) == 0 || s.chunks[ids[0]].refs > 1 {
			continue
		}
		if also := s.keeper.Spare(key); also && !spare || also == spare && (lfu || spare) && uses < s.uses[victim] {
			victim, spare = key, also
		}
	}
	return s.records.Remove(victim)
}
