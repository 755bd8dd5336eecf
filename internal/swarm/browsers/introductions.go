package browsers

import (
	"container/list"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// maxNeighbours bounds the browsers that are named to one that is attached, and maxSenders those that
	// are named to a newcomer, who has a whole page to download.
	maxNeighbours, maxSenders = 3, 4
	// A newcomer is sent to no fewer than minSenders, unless the page has no more holders.
	// Fewer would be slow, and it might reach none.
	minSenders = 3
	// A holder is booked for so many newcomers at once. It may be booked for more if the page has
	// few holders, or for a browser that is attached already and so cannot wait.
	newcomersAtOnce, readersAtOnce = 2, 4

	// A node remembers the latest of each of these.
	maxPages          = 4096
	maxPagesOfBrowser = 8
	maxBrowsersOfPage = 2048
)

// introductions knows which of a node's browsers share, which pages they hold, and whom they are
// serving. It is safe for concurrent use.
type introductions struct {
	mu       sync.Mutex
	browsers map[wire.PeerID]*neighbour
	// pages has each page's holders, the latest first.
	pages *simplelru.LRU[digest.Key, []*neighbour]
	// recent has the browsers that share and hold something, the latest first.
	recent list.List
	// latest last became a holder of an object. A browser whose Hello has no fields can
	// be introduced in no other way.
	latest *neighbour
	stays  stays
}

func newIntroductions() *introductions {
	pages, _ := simplelru.NewLRU[digest.Key, []*neighbour](maxPages, nil) // The size is positive.
	return &introductions{browsers: map[wire.PeerID]*neighbour{}, pages: pages}
}

// hello notes what a browser says of itself.
func (in *introductions) hello(id wire.PeerID, m *wire.Hello) {
	in.mu.Lock()
	defer in.mu.Unlock()
	b := in.browser(id)
	b.report(m.Complaints)
	if m.Holds != (digest.Key{}) {
		b.finishReading()
		in.endView(b)
		b.loaded = time.Now()
	}
	if !m.Shares {
		in.stop(b)
		return
	}
	b.shares, b.stopped = true, false
	if m.Holds != (digest.Key{}) {
		in.addPage(b, m.Holds)
		in.promote(b)
	} else if b.holds && b.place == nil {
		in.promote(b)
	}
}

// held notes that a browser has become a holder of an object.
func (in *introductions) held(id wire.PeerID) {
	in.mu.Lock()
	defer in.mu.Unlock()
	b := in.browser(id)
	in.promote(b)
	if !b.stopped {
		in.latest = b
	}
}

// withdrew notes that a browser no longer offers an object, or with the zero key any.
func (in *introductions) withdrew(id wire.PeerID, key digest.Key) {
	in.mu.Lock()
	defer in.mu.Unlock()
	b := in.browsers[id]
	if b == nil {
		return
	}
	if in.latest == b {
		in.latest = nil
	}
	if key == (digest.Key{}) {
		in.stop(b)
	}
}

// left forgets a browser.
func (in *introductions) left(id wire.PeerID) {
	in.withdrew(id, digest.Key{})
	in.mu.Lock()
	defer in.mu.Unlock()
	b := in.browsers[id]
	if b == nil {
		return
	}
	b.finishReading()
	for _, page := range b.pages {
		in.dropHolder(page, b)
	}
	delete(in.browsers, id)
}

// called notes that one browser has sent another a signal.
func (in *introductions) called(caller, callee wire.PeerID) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if holder, attached := in.browsers[callee]; attached {
		holder.claim(in.browser(caller), time.Now())
	}
}

// neighbours returns other browsers for one that has its page, the likeliest to have the same first.
func (in *introductions) neighbours(asker wire.PeerID, page digest.Key) []wire.PeerID {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.nearest(page, in.browser(asker).mayMeet)
}

// forSibling returns browsers for one at another node. If it pulls the page, they are its holders that have room.
func (in *introductions) forSibling(page digest.Key, pulls bool) []wire.PeerID {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !pulls {
		return in.nearest(page, func(*neighbour) bool { return true })
	}
	now := time.Now()
	return idsOf(in.best(page, maxNeighbours, func(h *neighbour) bool { return h.load(now) < readersAtOnce }))
}

// nearest returns the holders of a page that suit, and then other recent holders. Its caller has the lock.
func (in *introductions) nearest(page digest.Key, suits func(*neighbour) bool) []wire.PeerID {
	chosen := in.best(page, maxNeighbours, suits)
	for place := in.recent.Front(); place != nil && len(chosen) < maxNeighbours; place = place.Next() {
		other, _ := place.Value.(*neighbour)
		if suits(other) && !slices.Contains(chosen, other) {
			chosen = append(chosen, other)
		}
	}
	return idsOf(chosen)
}

// forPull books a page's holders for an attached browser, and returns them.
func (in *introductions) forPull(asker wire.PeerID, page digest.Key) []wire.PeerID {
	in.mu.Lock()
	defer in.mu.Unlock()
	b, now := in.browser(asker), time.Now()
	holders := in.best(page, maxNeighbours, func(h *neighbour) bool { return b.mayMeet(h) && h.load(now) < readersAtOnce })
	for _, holder := range holders {
		in.book(holder, now)
		holder.claim(b, now)
	}
	return idsOf(holders)
}

// forNewcomer books a page's holders for a browser that has no ID yet. It returns none if too few have room.
func (in *introductions) forNewcomer(page digest.Key) []wire.PeerID {
	in.mu.Lock()
	defer in.mu.Unlock()
	now := time.Now()
	withRoom := func(atOnce int) []*neighbour {
		return in.best(page, maxSenders, func(h *neighbour) bool { return h.load(now) < atOnce })
	}
	holders := withRoom(newcomersAtOnce)
	if len(holders) < minSenders {
		if all := withRoom(math.MaxInt); len(all) >= minSenders {
			return nil
		}
		holders = withRoom(readersAtOnce)
	}
	for _, holder := range holders {
		in.book(holder, now)
	}
	return idsOf(holders)
}

// sharing counts the browsers that share.
func (in *introductions) sharing() (n int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, b := range in.browsers {
		if b.shares {
			n++
		}
	}
	return n
}

// latestHolder returns the browser that last became a holder of an object, unless that is the asker.
func (in *introductions) latestHolder(asker wire.PeerID) wire.PeerID {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.latest == nil || in.latest.id == asker {
		return ""
	}
	return in.latest.id
}

// The methods below are called with the lock held.

func (in *introductions) browser(id wire.PeerID) *neighbour {
	if in.browsers[id] == nil {
		in.browsers[id] = &neighbour{id: id}
	}
	return in.browsers[id]
}

// best returns up to count of a page's holders that share and suit, the most promising first.
func (in *introductions) best(page digest.Key, count int, suits func(*neighbour) bool) []*neighbour {
	var chosen []*neighbour
	var merits []float64
	now := time.Now()
	holders, _ := in.pages.Get(page)
	for _, h := range holders {
		if !h.shares || !suits(h) {
			continue
		}
		merit := h.merit(now) * in.stays.chance(now.Sub(h.loaded))
		rank := len(chosen)
		for rank > 0 && merit > merits[rank-1] {
			rank--
		}
		if rank < count {
			kept := min(len(chosen), count-1)
			chosen = slices.Insert(chosen[:kept], rank, h)
			merits = slices.Insert(merits[:kept], rank, merit)
		}
	}
	return chosen
}

func (in *introductions) book(holder *neighbour, now time.Time) {
	holder.book(now)
	in.stays.booked(now.Sub(holder.loaded))
}

// endView notes that a browser's page has gone, and its channels with it.
func (in *introductions) endView(b *neighbour) {
	for _, cut := range b.cancelBookings(time.Now()) {
		in.stays.left(cut.made.Sub(b.loaded))
	}
}

// promote makes a browser the most recent holder.
func (in *introductions) promote(b *neighbour) {
	b.holds = true
	if b.place != nil {
		in.recent.MoveToFront(b.place)
	} else if b.shares {
		b.place = in.recent.PushFront(b)
	}
}

func (in *introductions) stop(b *neighbour) {
	if !b.shares {
		return
	}
	b.shares, b.stopped = false, true
	in.endView(b)
	if b.place != nil {
		in.recent.Remove(b.place)
		b.place = nil
	}
	if in.latest == b {
		in.latest = nil
	}
}

func (in *introductions) addPage(b *neighbour, page digest.Key) {
	b.pages = toFront(b.pages, page)
	if len(b.pages) > maxPagesOfBrowser {
		in.dropHolder(b.pages[maxPagesOfBrowser], b)
		b.pages = b.pages[:maxPagesOfBrowser]
	}
	holders, _ := in.pages.Peek(page)
	holders = toFront(holders, b)
	in.pages.Add(page, holders[:min(len(holders), maxBrowsersOfPage)])
}

func (in *introductions) dropHolder(page digest.Key, b *neighbour) {
	holders, _ := in.pages.Peek(page)
	holders = without(holders, b)
	if len(holders) == 0 {
		in.pages.Remove(page)
		return
	}
	in.pages.Add(page, holders)
}

func idsOf(browsers []*neighbour) (ids []wire.PeerID) {
	for _, b := range browsers {
		ids = append(ids, b.id)
	}
	return ids
}

func toFront[T comparable](items []T, item T) []T {
	return slices.Insert(without(items, item), 0, item)
}

func without[T comparable](items []T, item T) []T {
	return slices.DeleteFunc(items, func(other T) bool { return other == item })
}
