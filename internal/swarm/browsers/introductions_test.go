package browsers

import (
	"testing"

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
	for i := range 20 {
		in.hello(id(i), &wire.Hello{Holds: page(0), Shares: true})
	}
	if holders, _ := in.pages.Peek(page(0)); len(holders) != maxBrowsersOfPage || holders[0].id != id(19) {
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
