package engine

import (
	"slices"
	"sync"

	"github.com/crowdcache/crowdcache/internal/wire"
)

// A holderSet is what the runs of one download know about its holders. Its
// zero value is empty, and it is safe for concurrent use.
type holderSet struct {
	mu      sync.Mutex
	holders []holderState
}

type holderState struct {
	wire.Contact
	runs    int // given to it, plus a penalty for each silence
	dropped bool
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
	for _, c := range holders[:min(len(holders), wire.MaxContacts)] {
		if len(s.holders) < maxHolders && s.find(c.ID) == nil {
			s.holders, added = append(s.holders, holderState{Contact: c}), true
		}
	}
	return added
}

// pick returns the least used holder that has not failed, other than those given.
func (s *holderSet) pick(except []wire.PeerID) (wire.Contact, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var best *holderState
	for i := range s.holders {
		if h := &s.holders[i]; !h.dropped && !slices.Contains(except, h.ID) && (best == nil || h.runs < best.runs) {
			best = h
		}
	}
	if best == nil {
		return wire.Contact{}, false
	}
	best.runs++
	return best.Contact, true
}

func (s *holderSet) demote(ids []wire.PeerID) {
	const penalty = 64
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		s.find(id).runs += penalty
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
