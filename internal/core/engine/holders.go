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
	sought  time.Time     // when more holders last were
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
		if len(s.holders) < maxHolders && s.find(c.ID) == nil {
			h := holderState{Contact: c, preferred: s.prefers(c), runs: -credit}
			if s.slow(c.ID) {
				h.silences = 1
			}
			s.holders, added = append(s.holders, h), true
		}
	}
	return added
}

// due reports, at most once an interval, that it is time to seek more holders.
func (s *holderSet) due(interval time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.sought) < interval {
		return false
	}
	s.sought = time.Now()
	return true
}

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
	best := s.best(except, how)
	if best == nil {
		return wire.Contact{}, false
	}
	best.runs++
	return best.Contact, true
}

// peek returns the preferred holder that pick would.
func (s *holderSet) peek(except []wire.PeerID) (wire.Contact, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if best := s.best(except, preferredOnly); best != nil {
		return best.Contact, true
	}
	return wire.Contact{}, false
}

func (s *holderSet) best(except []wire.PeerID, how choice) *holderState {
	cost := func(h *holderState) int {
		const perSilence, otherKind = 1 << 22, 1 << 21 // more than any number of runs
		if h.preferred == (how == lastResort) {
			return h.silences*perSilence + otherKind + h.runs
		}
		return h.silences*perSilence + h.runs
	}
	var best *holderState
	for i := range s.holders {
		h := &s.holders[i]
		if !h.dropped && !slices.Contains(except, h.ID) && (h.preferred || how != preferredOnly) && (best == nil || cost(h) < cost(best)) {
			best = h
		}
	}
	return best
}

func (s *holderSet) demote(ids []wire.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		s.find(id).silences = min(s.find(id).silences+1, 100)
	}
}

func (s *holderSet) drop(id wire.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.find(id).dropped = true
}

func (s *holderSet) find(id wire.PeerID) *holderState {
	if i := slices.IndexFunc(s.holders, func(h holderState) bool { return h.ID == id }); i >= 0 {
		return &s.holders[i]
	}
	return nil
}
