package store

import "github.com/crowdcache/crowdcache/digest"

// Replicas returns how many of the copies are replicas.
func (s *Store) Replicas() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.replicas)
}

// ExpectReplica sets room aside for a key's replica, in place of any that it has, until done
// is called. It reports false if the replicas would take more than a quarter of the store.
func (s *Store) ExpectReplica(key digest.Key, length int64) (done func(), ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	total := length + block
	for _, other := range s.expected {
		total += other + block
	}
	for k, other := range s.replicas {
		if _, replaced := s.expected[k]; !replaced && k != key {
			total += other + block
		}
	}
	if total > s.capacity/4 {
		return nil, false
	}
	s.expected[key] = length
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.expected, key)
	}, true
}

// MarkReplica sets [Record.Replica], if the key has a record.
func (s *Store) MarkReplica(key digest.Key, replica bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e, ok := s.records.Peek(key); ok {
		e.Replica = replica
		s.index(key, e)
	}
}
