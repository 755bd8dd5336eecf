package browsers

import (
	"container/list"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// maxNeighbours bounds the browsers that one Welcome introduces.
	maxNeighbours = 3
	// A node remembers the latest of each of these.
	maxPages          = 4096
	maxPagesOfBrowser = 8
	maxBrowsersOfPage = 8
)

// introductions knows which of a node's browsers share, and which pages they hold. It is
// safe for concurrent use.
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
}

// A neighbour is one attached browser.
type neighbour struct {
	id     wire.PeerID
	shares bool
	// stopped is set if it has said that it shares, and since that it does not.
	stopped bool
	holds   bool          // a page or an object
	pages   []digest.Key  // the latest first
	place   *list.Element // in recent, if it is there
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
	for _, page := range b.pages {
		in.dropHolder(page, b)
	}
	delete(in.browsers, id)
}

// neighbours returns the other browsers that are likeliest to have a page, the best first.
func (in *introductions) neighbours(asker wire.PeerID, page digest.Key) (ids []wire.PeerID) {
	in.mu.Lock()
	defer in.mu.Unlock()
	add := func(b *neighbour) {
		if len(ids) < maxNeighbours && b.shares && b.id != asker && !slices.Contains(ids, b.id) {
			ids = append(ids, b.id)
		}
	}
	holders, _ := in.pages.Get(page)
	for _, b := range holders {
		add(b)
	}
	for place := in.recent.Front(); place != nil && len(ids) < maxNeighbours; place = place.Next() {
		b, _ := place.Value.(*neighbour)
		add(b)
	}
	return ids
}

// holders returns the browsers that hold a page and share, the latest first.
func (in *introductions) holders(page digest.Key) (ids []wire.PeerID) {
	in.mu.Lock()
	defer in.mu.Unlock()
	holders, _ := in.pages.Get(page)
	for _, b := range holders {
		if b.shares && len(ids) < maxNeighbours {
			ids = append(ids, b.id)
		}
	}
	return ids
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

func toFront[T comparable](items []T, item T) []T {
	return slices.Insert(without(items, item), 0, item)
}

func without[T comparable](items []T, item T) []T {
	return slices.DeleteFunc(items, func(other T) bool { return other == item })
}
