package browsers

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func TestIntroductionsAreBounded(t *testing.T) {
	in := newIntroductions()
	id := func(i int) wire.PeerID { return wire.PeerID(rune(i)) }
	page := func(i int) digest.Key { return digest.Key{1, byte(i), byte(i >> 8)} }
	for i := range 20 {
		in.hello(id(0), &wire.Hello{Holds: page(i), Shares: true})
	}
	if in.pages.Len() != maxPagesOfBrowser || !in.pages.Contains(page(19)) {
		t.Errorf("one browser holds %d pages, or not its latest", in.pages.Len())
	}
	for i := range maxBrowsersOfPage + 20 {
		in.hello(id(i), &wire.Hello{Holds: page(0), Shares: true})
	}
	if holders, _ := in.pages.Peek(page(0)); len(holders) != maxBrowsersOfPage || holders[0].id != id(maxBrowsersOfPage+19) {
		t.Errorf("one page has %d holders, or not its latest", len(holders))
	}
	for i := range 2 * maxPages {
		in.hello(id(i), &wire.Hello{Holds: page(i), Shares: true})
	}
	if in.pages.Len() != maxPages {
		t.Errorf("it remembers %d pages", in.pages.Len())
	}
	for i := range 2 * maxPages {
		in.left(id(i))
	}
	if left := in.pages.Len() + len(in.browsers) + in.recent.Len(); left != 0 {
		t.Errorf("%d entries outlast their browsers", left)
	}
}

// A crowd is the browsers of one page, on synctest's clock.
type crowd struct {
	*introductions
	page digest.Key
}

func inCrowd(t *testing.T, holders int, test func(*testing.T, crowd)) {
	synctest.Test(t, func(t *testing.T) {
		c := crowd{introductions: newIntroductions(), page: digest.Key{1}}
		for i := range holders {
			c.hold(wire.PeerID(fmt.Sprint("holder ", i)))
		}
		test(t, c)
	})
}

func (c crowd) hold(id wire.PeerID) { c.hello(id, &wire.Hello{Holds: c.page, Shares: true}) }

// arrive has a newcomer call the holders that it is given.
func (c crowd) arrive(id wire.PeerID) []wire.PeerID {
	holders := c.forNewcomer(c.page)
	for _, holder := range holders {
		c.called(id, holder)
	}
	return holders
}

// finish has a newcomer that does not share load the page.
func (c crowd) finish(id wire.PeerID, complaints ...wire.PeerID) {
	c.hello(id, &wire.Hello{Holds: c.page, Complaints: complaints})
}

func TestNewcomersAreSpreadOverTheHoldersThatHaveRoom(t *testing.T) {
	inCrowd(t, 20, func(t *testing.T, c crowd) {
		named := map[wire.PeerID]int{}
		for i := range 20 * newcomersAtOnce / maxSenders {
			for _, id := range c.arrive(wire.PeerID(fmt.Sprint(i))) {
				named[id]++
			}
			if i == 4 && len(named) != 20 {
				t.Errorf("five newcomers were sent to %d holders", len(named))
			}
		}
		if most := slices.Max(slices.Collect(maps.Values(named))); most != newcomersAtOnce || c.arrive("one more") != nil {
			t.Errorf("a holder has %d readers, or there is room for more", most)
		}
		if got := c.forPull("attached", c.page); len(got) != maxNeighbours {
			t.Errorf("a browser that cannot wait got %v", got)
		}
	})
}

func TestAHolderHasRoomAgainWhenItsReaderIsDone(t *testing.T) {
	for how, end := range map[string]func(crowd){
		"loads the page": func(c crowd) { c.finish("first") },
		"leaves":         func(c crowd) { c.left("first") },
		"says nothing":   func(crowd) { time.Sleep(readTime + time.Millisecond) },
	} {
		inCrowd(t, 4, func(t *testing.T, c crowd) {
			c.arrive("first")
			c.arrive("second")
			time.Sleep(2 * callTime)
			if c.arrive("third") != nil {
				t.Fatal("there is room while two are reading")
			}
			end(c)
			if got := c.arrive("third"); len(got) != 4 {
				t.Errorf("after the first %s, the third got %v", how, got)
			}
		})
	}
}

func TestANewcomerWhoNeverCallsTakesRoomOnlyBriefly(t *testing.T) {
	inCrowd(t, 1, func(t *testing.T, c crowd) {
		booked := 0
		for c.forNewcomer(c.page) != nil {
			booked++
		}
		time.Sleep(callTime + time.Millisecond)
		if booked != readersAtOnce || c.forNewcomer(c.page) == nil {
			t.Errorf("the only holder took %d, or has no room now", booked)
		}
	})
}

func TestOnlyItsOwnReadersComplaintCountsAgainstAHolder(t *testing.T) {
	inCrowd(t, 5, func(t *testing.T, c crowd) {
		latest := wire.PeerID("holder 4")
		c.called("stranger", latest)
		c.finish("stranger", latest)
		named := c.arrive("reader")
		if named[0] != latest {
			t.Fatalf("after a stranger's complaint, a newcomer got %v", named)
		}
		c.finish("reader", latest)
		if named := c.arrive("next"); slices.Contains(named, latest) {
			t.Errorf("after its reader's complaint, a newcomer got %v", named)
		}
	})
}

func TestASecondTryNamesOtherHolders(t *testing.T) {
	inCrowd(t, 6, func(t *testing.T, c crowd) {
		first, second := c.arrive("reader"), c.forPull("reader", c.page)
		if all := slices.Compact(slices.Sorted(slices.Values(append(first, second...)))); len(all) != 6 || len(second) != 2 {
			t.Errorf("it got %v, and then %v", first, second)
		}
	})
}

func TestWhereNewHoldersLeaveAtOnceOlderOnesAreNamed(t *testing.T) {
	inCrowd(t, 0, func(t *testing.T, c crowd) {
		for range 20 {
			c.hold("hasty")
			c.arrive("reader")
			c.left("hasty")
			c.finish("reader")
		}
		c.hold("settled")
		time.Sleep(10 * time.Second)
		c.hold("new")
		if named := c.arrive("reader"); named[0] != "settled" {
			t.Errorf("a newcomer got %v", named)
		}
	})
}
