package browsers

import (
	"container/list"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// A booking lapses if its reader has not called the holder within callTime, or has not
	// loaded the page within readTime.
	callTime, readTime = 2 * time.Second, 10 * time.Second
	// maxReading bounds the holders that one browser has booked at once. It keeps the latest.
	maxReading = 2 * maxSenders
	// A holder's merit halves when its page is halfAge old, as its copies may have expired, and
	// when it has been booked halfBookings times, as their serves may be spent.
	halfAge, halfBookings = 2 * time.Minute, 20
	// complaintWeight is how many good readings one complaint outweighs.
	complaintWeight = 2
)

// A neighbour is one attached browser. It is guarded by the lock of its [introductions].
type neighbour struct {
	id     wire.PeerID
	shares bool
	// stopped is set if it has said that it shares, and since that it does not.
	stopped bool
	holds   bool          // a page or an object
	pages   []digest.Key  // the latest first
	loaded  time.Time     // when its present page did
	place   *list.Element // in the list of recent holders, if it is there

	// As a holder it has bookings, and a record of how those went.
	bookings           []booking
	booked, complaints int
	// As a reader it has booked these.
	reading []*neighbour
}

// A booking is a share of a holder's uplink, set aside for one reader.
type booking struct {
	made time.Time
	// reader is nil until a newcomer has called.
	reader *neighbour
}

func (b booking) lapsed(now time.Time) bool {
	age := now.Sub(b.made)
	return age > readTime || b.reader == nil && age > callTime
}

// load counts the readers that a holder is serving, or is about to.
func (n *neighbour) load(now time.Time) int {
	if len(n.bookings) > 0 {
		n.bookings = slices.DeleteFunc(n.bookings, func(b booking) bool { return b.lapsed(now) })
	}
	return len(n.bookings)
}

// merit is between 0 and 1. It is highest for a new holder that is idle, and of which nobody has complained.
func (n *neighbour) merit(now time.Time) float64 {
	good := float64(1 + n.booked - n.complaints)
	reliable := good / (good + complaintWeight*float64(n.complaints))
	fresh := 1 / (1 + float64(now.Sub(n.loaded))/float64(halfAge))
	unspent := 1 / (1 + float64(n.booked)/halfBookings)
	return reliable * fresh * unspent / float64(1+n.load(now))
}

// mayMeet reports whether another browser is worth naming to this one.
func (n *neighbour) mayMeet(other *neighbour) bool {
	return other != n && !slices.Contains(n.reading, other)
}

func (n *neighbour) book(now time.Time) {
	n.booked++
	n.bookings = append(n.bookings, booking{made: now})
}

// claim gives a reader the holder's oldest booking that has none, unless it has one.
func (n *neighbour) claim(reader *neighbour, now time.Time) {
	i := slices.IndexFunc(n.bookings, func(b booking) bool { return b.reader == nil && !b.lapsed(now) })
	if i < 0 || !reader.mayMeet(n) {
		return
	}
	if len(reader.reading) == maxReading {
		reader.reading[0].release(reader)
		reader.reading = slices.Delete(reader.reading, 0, 1)
	}
	n.bookings[i].reader = reader
	reader.reading = append(reader.reading, n)
}

// release ends a reader's booking, and reports whether it had one.
func (n *neighbour) release(reader *neighbour) bool {
	before := len(n.bookings)
	n.bookings = slices.DeleteFunc(n.bookings, func(b booking) bool { return b.reader == reader })
	return len(n.bookings) < before
}

// cancelBookings ends them all, and returns those that had not lapsed.
func (n *neighbour) cancelBookings(now time.Time) []booking {
	n.load(now)
	cancelled := n.bookings
	n.bookings = nil
	return cancelled
}

// report takes a reader's complaints. Anybody can attach, so one counts only against a booking.
func (n *neighbour) report(failed []wire.PeerID) {
	for _, holder := range n.reading {
		if slices.Contains(failed, holder.id) && holder.release(n) {
			holder.complaints++
		}
	}
}

// finishReading frees the holders that a reader has booked.
func (n *neighbour) finishReading() {
	for _, holder := range n.reading {
		holder.release(n)
	}
	n.reading = nil
}
