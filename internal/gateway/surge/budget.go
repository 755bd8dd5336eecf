package surge

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

// UsualUplink is 100 Mbit/s, in bytes a second.
const UsualUplink = 100e6 / 8

const (
	// startPageCost is what a visitor who gets the start page takes of the link, in bytes. It covers
	// the shim, two TLS handshakes and the signals, with a margin.
	startPageCost = 80_000

	// A link of a stated rate carries statedShare of that, besides the packets' headers. Any other is taken
	// to carry a little more than it has been seen to, to find out what it can do.
	statedShare, probingShare = 0.9, 1.25

	// The site takes on another page while it has less than windowTime of work in hand. With
	// overloadTime there is a surge. No more than maxBacklogTime is remembered.
	windowTime, overloadTime, maxBacklogTime = time.Second, 2 * time.Second, 10 * time.Second
	// minLoads are under way in any case, so that other traffic cannot shut newcomers out.
	minLoads = 2

	// A load is slow after slowTime. It is over when its client has had no response under way for
	// idleTime, or after maxLoadTime.
	slowTime, idleTime, maxLoadTime = 2 * time.Second, 500 * time.Millisecond, 15 * time.Second
)

// A Link is a site's way to its visitors.
type Link struct {
	// Rate is in bytes a second.
	Rate float64
	// Stated is set if the rate is the owner's word. A guess is taken for the least that the link
	// carries, and no start page waits for it.
	Stated bool
}

// A budget knows how much work the link has in hand. It is not safe for concurrent use.
type budget struct {
	link       Link
	startPages *rate.Limiter
	// capacity is the link's rate. If that is a guess, it rises to the most that has been sent in this surge.
	capacity, sending float64

	// backlog is the bytes that the site has sent faster than the link carries them, and that are in some buffer.
	backlog float64
	sent    int64
	settled time.Time
	loads   map[netip.Addr]*load
}

// A load is the pages that the site is sending to one address.
type load struct {
	weight, sent      int64
	open              int // responses
	began, lastActive time.Time
}

func newBudget(link Link) *budget {
	limit := rate.Inf
	if link.Stated {
		limit = rate.Limit(statedShare * link.Rate / startPageCost)
	}
	return &budget{
		link:       link,
		startPages: rate.NewLimiter(limit, 1+int(link.Rate/startPageCost/2)),
		capacity:   link.Rate,
		settled:    time.Now(),
		loads:      map[netip.Addr]*load{},
	}
}

func (b *budget) observe(s State) {
	b.sending = s.Sending
	b.capacity = max(b.capacity, s.Sending)
	if !s.On || b.link.Stated {
		b.capacity = b.link.Rate
	}
}

func (b *budget) affordsStartPage() bool { return !b.link.Stated || b.startPages.Tokens() >= 1 }

func (b *budget) chargeStartPage() { b.startPages.Reserve() }

func (b *budget) affordsLoad() bool { return len(b.loads) < minLoads || b.inHand() < windowTime }

func (b *budget) overloaded() bool { return len(b.loads) > minLoads && b.inHand() > overloadTime }

// inHand returns how long the link needs for the backlog, and for the rest of the loads. While it has
// room, a slow load is waiting for its client and does not count.
func (b *budget) inHand() time.Duration {
	bytes, hasRoom := b.backlog, b.sending < startShare*b.capacity
	for _, l := range b.loads {
		if !hasRoom || time.Since(l.began) < slowTime {
			bytes += float64(max(l.weight-l.sent, 0))
		}
	}
	return b.timeFor(bytes)
}

func (b *budget) timeFor(bytes float64) time.Duration {
	return time.Duration(bytes / b.capacity * float64(time.Second))
}

func (b *budget) startLoad(client netip.Addr, weight int64) {
	l, loading := b.loads[client]
	if !loading {
		l = &load{began: time.Now()}
		b.loads[client] = l
	}
	l.weight += weight
	l.lastActive = time.Now()
}

// settle takes all that the site has sent so far, and forgets the loads that are over.
func (b *budget) settle(sent int64) {
	share, now := probingShare, time.Now()
	if b.link.Stated {
		share = statedShare
	}
	b.backlog += float64(sent-b.sent) - share*b.capacity*now.Sub(b.settled).Seconds()
	b.backlog = min(max(b.backlog, 0), b.capacity*maxBacklogTime.Seconds())
	b.sent, b.settled = sent, now

	for client, l := range b.loads {
		idle := l.open == 0 && now.Sub(l.lastActive) > idleTime+b.timeFor(b.backlog)
		if idle || now.Sub(l.began) > maxLoadTime {
			delete(b.loads, client)
		}
	}
}
