package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A holderSet is what the runs of one download know about its holders. It is
// safe for concurrent use.
type holderSet struct {
	prefers func(wire.Contact) bool
	slow    func(wire.PeerID) bool

	mu      sync.Mutex
	holders []holderState
	pace    time.Duration // for a chunk, in the fastest run so far
	sought  time.Time     // when more holders were last searched for
}

type holderState struct {
	wire.Contact
	runs, silences     int
	preferred, dropped bool
}

func (s *holderSet) known() (contacts []wire.Contact) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.holders {
		contacts = append(contacts, h.Contact)
	}
	return contacts
}

func (s *holderSet) add(holders []wire.Contact) (added bool) {
	const maxHolders = 8 * wire.MaxContacts
	s.mu.Lock()
	defer s.mu.Unlock()
	// Later holders were sought because the earlier are not enough, and so come first.
	credit := len(s.holders)
	for _, c := range holders[:min(len(holders), wire.MaxContacts)] {
		if len(s.holders) < maxHolders && s.index(c.ID) < 0 {
			h := holderState{Contact: c, preferred: s.prefers(c), runs: -credit}
			if s.slow(c.ID) {
				h.silences = 1
			}
			s.holders = append(s.holders, h)
			added = true
		}
	}
	return added
}

// beginSearch notes a search for more holders, unless the last was less than an interval ago.
// It reports whether the caller is to go ahead.
func (s *holderSet) beginSearch(interval time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.sought) < interval {
		return false
	}
	s.sought = time.Now()
	return true
}

// timed notes how long a finished run took for each chunk.
func (s *holderSet) timed(pace time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pace == 0 || pace < s.pace {
		s.pace = max(pace, 1)
	}
}

// lags reports whether so many chunks in that time is far slower than this peer's link
// has shown itself to be, even when it is shared with the other runs.
func (s *holderSet) lags(took time.Duration, chunks int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pace > 0 && took > 2*parallel*s.pace*time.Duration(chunks)
}

// A choice says how much it matters that a holder is of the preferred kind.
type choice int

const (
	preferredOnly  choice = iota
	preferredFirst        // unless it has been silent
	lastResort            // that kind has been too slow: try the other
)

// pick returns the least used holder that has not failed, other than those given.
func (s *holderSet) pick(except []wire.PeerID, how choice) (wire.Contact, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	best := -1
	for i, h := range s.holders {
		wrongKind := how == preferredOnly && !h.preferred
		if h.dropped || wrongKind || slices.Contains(except, h.ID) {
			continue
		}
		if best < 0 || h.cost(how) < s.holders[best].cost(how) {
			best = i
		}
	}
	if best < 0 {
		return wire.Contact{}, false
	}
	s.holders[best].runs++
	return s.holders[best].Contact, true
}

// cost orders holders by their silences, then their kind, then how much they have been used.
func (h holderState) cost(how choice) int {
	const perSilence, otherKind = 1 << 22, 1 << 21 // more than any number of runs
	cost := h.silences*perSilence + h.runs
	wantsPreferred := how != lastResort
	if h.preferred != wantsPreferred {
		cost += otherKind
	}
	return cost
}

func (s *holderSet) demote(ids []wire.PeerID) {
	const maxSilences = 100
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		h := &s.holders[s.index(id)]
		h.silences = min(h.silences+1, maxSilences)
	}
}

func (s *holderSet) drop(id wire.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holders[s.index(id)].dropped = true
}

func (s *holderSet) index(id wire.PeerID) int {
	return slices.IndexFunc(s.holders, func(h holderState) bool { return h.ID == id })
}
