package browsers

import (
	"math/bits"
	"time"
)

const (
	// ageGroups are under 1 s, under 2 s, under 4 s and so on. The last has no end.
	ageGroups = 10
	// A group starts as if priorBookings had gone well, and forgets half at maxBookings.
	priorBookings, maxBookings = 20, 1000
)

// stays learns how likely a holder is to stay until its reader has finished, by how long its page
// has been open. On one site those who have just come are about to leave, and on another about to read.
type stays [ageGroups]struct{ booked, left float64 }

func ageGroup(age time.Duration) int {
	return min(bits.Len64(uint64(max(age, 0)/time.Second)), ageGroups-1)
}

// booked notes a booking of a holder of some age.
func (s *stays) booked(age time.Duration) {
	group := &s[ageGroup(age)]
	group.booked++
	if group.booked > maxBookings {
		group.booked /= 2
		group.left /= 2
	}
}

// left notes that a holder has gone during a booking, which was made at some age.
func (s *stays) left(age time.Duration) { s[ageGroup(age)].left++ }

// chance is between 0 and 1.
func (s *stays) chance(age time.Duration) float64 {
	group := s[ageGroup(age)]
	return max(1-group.left/(group.booked+priorBookings), 0)
}
