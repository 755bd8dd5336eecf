package coherent

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// maxEdges bounds the edges of one home. Each measures its distance to all the others.
const maxEdges = 128

// A home has the edges' sessions, and what they are to be told.
type home struct {
	*role
	// inherited is when the last lease that an earlier run can have granted is over.
	inherited    time.Time
	writes       *task.Group
	invalidating *task.Chore

	mu   sync.Mutex
	told ledger
	// touched has, for each slot, the Seq of its last news.
	touched [slotCount]int64
	// members has the sessions, and those that have ended while their lease runs on.
	members map[*member]struct{}
	roster  []listing
	edition int // of the roster
	tuning
}

// A member is one session of an edge.
type member struct {
	id    peer.ID
	addrs []string
	link  *Link
	wake  chan struct{} // there is something to send

	ended       bool
	synchronous bool
	lease       time.Time
	// beat is the heartbeat to answer, and granted whether with a lease.
	beat    int
	granted bool
	// seen is the last Seq that it has confirmed. news is closed when that moves.
	seen int64
	news chan struct{}
	usage
}

func startHome(r *role, l Layout) *home {
	h := &home{role: r, writes: task.NewGroup(), members: map[*member]struct{}{}}
	h.inherited, h.invalidating = time.Now().Add(h.hold()), r.tasks.Chore(h.invalidate)
	h.threshold = math.MaxInt64
	h.arrange(l)

	// An earlier run may have died with a commit on its way, so the home starts with a write in doubt.
	h.told.stamp = stamp{Epoch: 1 + rand.Int64N(math.MaxInt64), Seq: 1}
	all := slotsWritten(nil)
	h.told.open(all)
	h.touch(all)
	r.cache.change(func(own *ledger, lease *time.Time) { *own, *lease = h.told, forever() })
	h.endInDoubt(all)
	r.tasks.Go(h.tend)
	return h
}

// hold is how long the home honours a lease. An edge's clock may be 5% slower than its own.
func (h *home) hold() time.Duration { return h.cfg.Term + h.cfg.Term/16 }

func (h *home) arrange(l Layout) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.fixed = l.Fixed; l.Fixed && l.Threshold != h.threshold {
		h.setThreshold(l.Threshold)
	}
}

// tend forgets the sessions that no longer matter, and adapts the threshold.
func (h *home) tend(ctx context.Context) {
	for task.Sleep(ctx, h.cfg.Term/2) {
		h.mu.Lock()
		for m := range h.members {
			if m.ended && time.Now().After(m.lease) {
				delete(h.members, m)
			}
		}
		h.adapt()
		h.mu.Unlock()
	}
}

// serveSession keeps an edge told of the writes for as long as it keeps up.
func (h *home) serveSession(id peer.ID, greeting hello, link *Link) error {
	m := &member{id: id, addrs: greeting.Addrs, link: link, wake: make(chan struct{}, 1), news: make(chan struct{})}
	if err := h.admit(m); err != nil {
		return err
	}
	h.cfg.Host.ConnManager().Protect(id, Protocol)
	var sending sync.WaitGroup
	sending.Go(func() { link.cancel(h.notify(m)) })

	var err error
	for err == nil {
		var r report
		switch err = link.Receive(&r); {
		case err != nil:
		case r.Beat != 0 && !h.cfg.Admits(id, greeting.Credential):
			err = errStranger
		default:
			err = h.hear(m, &r)
		}
	}
	link.cancel(err)
	sending.Wait()
	if h.tasks.Context().Err() == nil && !errors.Is(err, errLeft) {
		h.cfg.Log.Warn("an edge is excluded until it rejoins", "edge", id, "error", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	m.ended = true
	if h.list(); !slices.ContainsFunc(h.roster, func(l listing) bool { return l.ID == id }) {
		h.cfg.Host.ConnManager().Unprotect(id, Protocol)
	}
	return nil
}

// admit ends any other session of the same edge. Its lease runs on all the same: the two may
// have been overtaken on the way, and the edge be using the other.
func (h *home) admit(m *member) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for old := range h.members {
		if old.id == m.id {
			old.ended = true
			old.link.cancel(errLeft)
		}
	}
	if len(h.live()) >= maxEdges {
		return errors.New("the home has as many edges as it takes")
	}
	h.members[m] = struct{}{}
	h.list()
	return nil
}

var errLeft = errors.New("the edge has left")

func (h *home) hear(m *member, r *report) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.Leaving {
		r.Seen, m.lease = math.MaxInt64, time.Time{}
	}
	if r.Seen > m.seen {
		close(m.news)
		m.seen, m.news = r.Seen, make(chan struct{})
	}
	switch {
	case r.Leaving:
		return errLeft
	case r.Beat == 0 || m.ended:
		return nil
	}
	if h.note(m, r); r.Void {
		h.invalidating.Wake()
	}
	if m.beat, m.granted = r.Beat, m.synchronous; m.granted {
		m.lease = time.Now().Add(h.hold())
	}
	m.nudge()
	return nil
}

// notify sends an edge whatever is new, each time there is something. A slow edge gets fewer
// notices, and no queue grows.
func (h *home) notify(m *member) error {
	var sent int64
	var edition int
	for {
		select {
		case <-m.wake:
		case <-m.link.Context().Done():
			return nil
		}
		h.mu.Lock()
		n := notice{After: sent, Now: h.told.stamp, Beat: m.beat, Lease: m.granted}
		for i, touched := range &h.touched {
			if touched > sent {
				n.Slots = append(n.Slots, slotNews{i, h.told.slots[i]})
			}
		}
		if edition != h.edition {
			n.Roster = h.roster
		}
		sent, edition, m.beat, m.granted = h.told.Seq, h.edition, 0, false
		h.mu.Unlock()
		if err := m.link.Send(&n); err != nil {
			return err
		}
	}
}

func (m *member) nudge() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// The callers of the next three hold the lock.

func (h *home) wakeAll() {
	for m := range h.members {
		m.nudge()
	}
}

// live returns the sessions that have not ended, the nearest first.
func (h *home) live() (live []*member) {
	for m := range h.members {
		if !m.ended {
			live = append(live, m)
		}
	}
	slices.SortFunc(live, func(a, b *member) int { return cmp.Compare(a.rtt, b.rtt) })
	return live
}

// list makes a new edition of the roster.
func (h *home) list() {
	h.roster = nil
	for _, m := range h.live() {
		h.roster = append(h.roster, listing{m.id, m.addrs, m.synchronous})
	}
	h.edition++
	h.wakeAll()
}

func (h *home) status() Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	return count(Home, h.roster)
}
