package surge

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// pageBytes takes the link a fifth of a second.
const pageBytes = uplink / 5

// A door is a queue before a site whose buffers take a page at once.
type door struct {
	*Queue
	ctx     context.Context
	sent    atomic.Int64
	offer   atomic.Int64
	clients atomic.Uint32

	mu sync.Mutex
	// turns has each newcomer's number and way, in the order in which they were let in.
	turns []turn
}

type turn struct {
	number int
	way    Way
	waited time.Duration
}

func atDoor(t *testing.T, stated bool, test func(*testing.T, *door)) {
	synctest.Test(t, func(t *testing.T) {
		d := &door{ctx: t.Context()}
		d.offer.Store(int64(Declined))
		d.Queue = NewQueue(Link{Rate: uplink, Stated: stated}, d.sent.Load)
		go d.Run(t.Context())
		test(t, d)
	})
}

func (d *door) newcomer() (int, Newcomer) {
	number := d.clients.Add(1)
	return int(number), Newcomer{
		Client:    netip.AddrFrom4([4]byte{10, 0, byte(number >> 8), byte(number)}),
		Weight:    pageBytes,
		Introduce: func() Offer { return Offer(d.offer.Load()) },
	}
}

// come has some newcomers arrive, one after each gap.
func (d *door) come(count int, gap time.Duration) {
	for range count {
		number, n := d.newcomer()
		go func() {
			came := time.Now()
			way := d.Await(d.ctx, n)
			if way == FromSite {
				d.sent.Add(pageBytes)
				d.Track(n.Client)(pageBytes)
			}
			d.mu.Lock()
			defer d.mu.Unlock()
			d.turns = append(d.turns, turn{number: number, way: way, waited: time.Since(came)})
		}()
		synctest.Wait()
		time.Sleep(gap)
	}
}

func (d *door) count(way Way) int {
	synctest.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(d.turns), func(t turn) bool { return t.way != way }))
}

func TestNobodyWaitsWhileTheLinkHasRoom(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		d.come(50, 300*time.Millisecond)
		if d.count(FromSite) != 50 || slices.ContainsFunc(d.turns, func(t turn) bool { return t.waited > 0 }) {
			t.Errorf("the turns were %v", d.turns)
		}
	})
}

func TestAFullLinkServesNewcomersInOrderAtItsOwnRate(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		d.come(100, 0)
		time.Sleep(10 * time.Second)
		served := d.count(FromSite)
		if served < 45 || served > 55 || d.Waiting() != 100-served || slices.ContainsFunc(d.turns, func(t turn) bool { return t.number > served }) {
			t.Errorf("in 10 s the turns were %v", d.turns)
		}
	})
}

func TestThoseWhoWaitGoToOtherVisitorsAsSoonAsTheyCan(t *testing.T) {
	for stated, want := range map[bool][2]int{true: {15, 20}, false: {90, 100}} {
		atDoor(t, stated, func(t *testing.T, d *door) {
			d.come(100, 0)
			d.offer.Store(int64(Accepted))
			time.Sleep(time.Second)
			if got := d.count(FromVisitors); got < want[0] || got > want[1] {
				t.Errorf("with a rate that is stated (%t), %d got a start page in a second", stated, got)
			}
		})
	}
}

func TestInLastingOverloadSomeAreServedInTimeAndTheRestAreTurnedAway(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		d.come(1500, 100*time.Millisecond)
		late := slices.ContainsFunc(d.turns, func(t turn) bool { return t.way == FromSite && t.waited > patience })
		if served := d.count(FromSite); served < 650 || late || d.count(NoWay) == 0 {
			t.Errorf("%d were served, late (%t), and %d turned away", served, late, d.count(NoWay))
		}
		time.Sleep(MaxWait + time.Second)
		if d.Waiting() > 0 {
			t.Errorf("%d still wait", d.Waiting())
		}
	})
}

func TestOtherTrafficCannotShutNewcomersOut(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		for range 30 {
			d.sent.Add(uplink)
			d.come(1, time.Second)
		}
		if served := d.count(FromSite); served < 10 {
			t.Errorf("%d of 30 were served", served)
		}
	})
}

func TestALinkThatIsFasterThanWasGuessedIsSoonUsed(t *testing.T) {
	atDoor(t, false, func(t *testing.T, d *door) {
		var perSecond int64
		for range 20 {
			before := d.sent.Load()
			d.come(50, 20*time.Millisecond)
			perSecond = d.sent.Load() - before
			d.Observe(State{On: true, Sending: float64(perSecond)})
		}
		if perSecond < 9*uplink {
			t.Errorf("after 20 s it sends %d bytes a second", perSecond)
		}
	})
}

func TestWhileTheNodeIsBusyNobodyIsSentToTheSiteInstead(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		d.offer.Store(int64(Postponed))
		d.come(3, time.Second)
		d.offer.Store(int64(Accepted))
		time.Sleep(tick)
		if d.count(FromVisitors) != 3 {
			t.Errorf("the turns were %v", d.turns)
		}
	})
}

func TestASuddenCrowdIsNoticedBeforeItFillsTheLink(t *testing.T) {
	atDoor(t, true, func(t *testing.T, d *door) {
		passed := 0
		for overloaded := false; !overloaded; passed++ {
			_, n := d.newcomer()
			overloaded = d.Pass(n)
		}
		if passed != 11 {
			t.Errorf("it took %d pages, of which the link sends 5 a second", passed)
		}
	})
}
