package surge

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// tick is how often a queue looks at who waits.
	tick = 20 * time.Millisecond
	// Those who have waited for less than patience go first, in order. A queue that is longer than that
	// is not shrinking, and if it kept its order everybody would be served just as they gave up.
	patience = 20 * time.Second
	// MaxWait and maxWaiting bound the queue.
	MaxWait    = time.Minute
	maxWaiting = 1 << 15
)

// A Way is how a newcomer is to get a page.
type Way int

// The ways.
const (
	// NoWay means that the newcomer has left, or has waited too long.
	NoWay Way = iota
	FromVisitors
	FromSite
)

// An Offer is the answer to whether other visitors can send a page.
type Offer int

// The offers.
const (
	// Accepted means that they will.
	Accepted Offer = iota
	// Declined means that they cannot just now.
	Declined
	// Postponed means that the node is too busy to say, or to do anything else.
	Postponed
)

// A Newcomer wants a page.
type Newcomer struct {
	Client netip.Addr
	// Page tells pages apart, and Weight is about how many bytes this one has with its files.
	Page   string
	Weight int64
	// Introduce asks other visitors to send the page. It is nil if the newcomer will not have that.
	// It is called with the queue locked.
	Introduce func() Offer
}

// A Queue holds newcomers while neither other visitors nor the site's link have room for them.
//
// A link that is shared among all who come finishes nobody's page, so that nobody becomes a holder.
// Given to a few at a time it makes holders at once, and each of those soon makes more.
//
// It is safe for concurrent use.
type Queue struct {
	sent func() int64

	mu      sync.Mutex
	budget  *budget
	waiting []*waiter // the earliest first
}

type waiter struct {
	Newcomer
	ctx   context.Context
	since time.Time
	way   chan Way
	done  bool
}

// NewQueue returns a queue for a link. sent returns all the bytes that the site has given it.
func NewQueue(link Link, sent func() int64) *Queue {
	return &Queue{sent: sent, budget: newBudget(link)}
}

// Run lets those who wait through, until ctx is done.
func (q *Queue) Run(ctx context.Context) {
	for ticks := time.Tick(tick); ; {
		select {
		case <-ticks:
			q.advance()
		case <-ctx.Done():
			q.dismiss()
			return
		}
	}
}

// Pass notes a newcomer who gets a page from the site without waiting, as in calm. It reports
// whether the link has now been promised more than it can soon send.
func (q *Queue) Pass(n Newcomer) (overloaded bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.budget.settle(q.sent())
	q.budget.startLoad(n.Client, n.Weight)
	return q.budget.overloaded()
}

// Await returns when it is a newcomer's turn.
func (q *Queue) Await(ctx context.Context, n Newcomer) Way {
	w := &waiter{Newcomer: n, ctx: ctx, since: time.Now(), way: make(chan Way, 1)}
	q.join(w)
	select {
	case way := <-w.way:
		return way
	case <-ctx.Done():
		return NoWay
	}
}

// Track follows a response to a client. The caller must call done with the bytes that were sent.
func (q *Queue) Track(client netip.Addr) (done func(sent int64)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l, loading := q.budget.loads[client]
	if !loading {
		return func(int64) {}
	}
	l.open++
	return func(sent int64) {
		q.mu.Lock()
		defer q.mu.Unlock()
		l.open--
		l.sent += sent
		l.lastActive = time.Now()
	}
}

// Observe takes what a detector has found.
func (q *Queue) Observe(s State) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.budget.observe(s)
}

// Waiting counts the newcomers who wait.
func (q *Queue) Waiting() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

func (q *Queue) join(w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == maxWaiting {
		w.end(NoWay)
		return
	}
	q.waiting = append(q.waiting, w)
	if len(q.waiting) == 1 {
		q.admit()
	}
}

func (q *Queue) advance() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.admit()
}

// dismiss leaves all who wait to the site.
func (q *Queue) dismiss() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, w := range q.waiting {
		w.end(FromSite)
	}
	q.waiting = nil
}

// admit lets through all for whom there is room. Start pages come first, as they cost the link least.
func (q *Queue) admit() {
	q.budget.settle(q.sent())
	order := q.inOrder()
	if postponed := q.introduce(order); !postponed {
		q.load(order)
	}
	q.waiting = slices.DeleteFunc(q.waiting, func(w *waiter) bool { return w.done })
}

// inOrder returns those who still wait, in the order of their turns.
func (q *Queue) inOrder() []*waiter {
	var patient, overdue []*waiter
	now := time.Now()
	for _, w := range q.waiting {
		switch waited := now.Sub(w.since); {
		case waited > MaxWait || w.ctx.Err() != nil:
			w.end(NoWay)
		case waited > patience:
			overdue = append(overdue, w)
		default:
			patient = append(patient, w)
		}
	}
	slices.Reverse(overdue)
	return append(patient, overdue...)
}

func (q *Queue) introduce(order []*waiter) (postponed bool) {
	declined := map[string]bool{}
	for _, w := range order {
		if !q.budget.affordsStartPage() {
			break
		}
		if w.Introduce == nil || declined[w.Page] {
			continue
		}
		switch w.Introduce() {
		case Accepted:
			q.budget.chargeStartPage()
			w.end(FromVisitors)
		case Declined:
			declined[w.Page] = true
		case Postponed:
			return true
		}
	}
	return false
}

func (q *Queue) load(order []*waiter) {
	for _, w := range order {
		if w.done {
			continue
		}
		if !q.budget.affordsLoad() {
			return
		}
		q.budget.startLoad(w.Client, w.Weight)
		w.end(FromSite)
	}
}

func (w *waiter) end(way Way) {
	w.done = true
	w.way <- way
}
