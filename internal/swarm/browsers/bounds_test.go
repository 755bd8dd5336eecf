package browsers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

func nthPage(i int) digest.Key     { return digest.Key{1, byte(i), byte(i >> 8)} }
func nthBrowser(i int) wire.PeerID { return wire.PeerID(fmt.Sprint("browser ", i)) }

func TestTheRecordOfPagesDropsItsOldestEntryAtEachLimit(t *testing.T) {
	for name, c := range map[string]struct {
		limit int
		entry func(i int) (browser, page int)
	}{
		"pages":              {4096, func(i int) (int, int) { return i, i }},
		"browsers of a page": {2048, func(i int) (int, int) { return i, 0 }},
		"pages of a browser": {8, func(i int) (int, int) { return 0, i }},
	} {
		in := newIntroductions()
		add := func(i int) {
			browser, page := c.entry(i)
			in.hello(nthBrowser(browser), &wire.Hello{Holds: nthPage(page), Shares: true})
		}
		has := func(i int) bool {
			browser, page := c.entry(i)
			holders, _ := in.pages.Peek(nthPage(page))
			return slices.Contains(idsOf(holders), nthBrowser(browser))
		}
		for i := range c.limit {
			add(i)
		}
		if !has(0) {
			t.Errorf("with %d %s the first is gone", c.limit, name)
		}
		add(c.limit)
		if has(0) || !has(1) || !has(c.limit) {
			t.Errorf("with more %s it has the first: %t, the second: %t, the last: %t", name, has(0), has(1), has(c.limit))
		}
	}
}

// A lateContext makes a goroutine that sleeps on it run late, as if it were short of CPU.
type lateContext struct{ context.Context }

func (c lateContext) Done() <-chan struct{} {
	if c.Err() == nil {
		time.Sleep(200 * time.Millisecond)
	}
	return c.Context.Done()
}

func TestANodeThatRunsLateStillMakes50IntroductionsASecondAndRefusesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := New(Config{}, rpc.NewServer(nil, nil, nil))
		hub.introductions.hello("holder", &wire.Hello{Holds: nthPage(0), Shares: true})
		ctx, cancel := context.WithCancel(t.Context())
		var watching sync.WaitGroup
		watching.Go(func() { hub.WatchLoad(lateContext{ctx}) })
		defer watching.Wait()
		defer cancel()

		visitor := newSession(hub, "visitor", nil)
		introduced := func() (n int) {
			for range 100 {
				n += len(visitor.greet(t.Context(), &wire.Hello{Seeks: nthPage(0)}).Neighbours)
			}
			return n
		}
		time.Sleep(time.Second)
		if n := introduced(); n != 50 {
			t.Fatalf("%d Hellos got a neighbour at once", n)
		}
		if _, err := hub.Introduce(nthPage(0)); !errors.Is(err, ErrBusy) {
			t.Errorf("a newcomer got %v", err)
		}
		err := visitor.handleRequestFMD(t.Context(), new(wire.RequestFMD), nil)
		if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Code != wire.Busy {
			t.Errorf("a lookup got %v", err)
		}
		total := 0
		for range 10 {
			time.Sleep(time.Second/2 + time.Microsecond)
			total += introduced()
		}
		if total != 5*50 {
			t.Errorf("%d Hellos got a neighbour in 5 s", total)
		}
	})
}
