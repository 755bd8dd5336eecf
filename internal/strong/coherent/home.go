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
	// oldLeasesEnd is when the last lease that an earlier run can have granted is over.
	oldLeasesEnd time.Time
	writes       *task.Group
	invalidating *task.Worker
	voids        voids

	mu sync.Mutex
	// announced is what the edges are told. The home's own cache hears of a write last.
	announced versionTable
	// touched has, for each slot, the Seq of its last change.
	touched [slotCount]int64
	// members has the sessions, and those that have ended while their lease runs on.
	members       map[*member]struct{}
	roster        []rosterEntry
	rosterVersion int
	tuning
}

// A member is one session of an edge.
type member struct {
	id       peer.ID
	addrs    []string
	readOnly bool
	link     *Link
	wake     chan struct{} // there is something to send

	ended       bool
	synchronous bool
	lease       time.Time
	// beat is the heartbeat to answer, and granted whether with a lease.
	beat    int
	granted bool
	// seen is the last Seq that it has confirmed. seenChanged is closed when that moves.
	seen        int64
	seenChanged chan struct{}
	usage
}

func startHome(r *role, l Layout) *home {
	h := &home{role: r, writes: task.NewGroup(), members: map[*member]struct{}{}}
	h.oldLeasesEnd = time.Now().Add(h.grantTerm())
	h.invalidating = r.tasks.Worker(h.invalidate)
	h.threshold = math.MaxInt64
	h.arrange(l)

	// An earlier run may have died with a commit on its way, so the home starts with a write in doubt.
	h.announced.stamp = stamp{Epoch: 1 + rand.Int64N(math.MaxInt64), Seq: 1}
	all := slotsWritten(nil)
	h.announced.open(all)
	h.touch(all)
	r.cache.change(func(own *versionTable, lease *time.Time) {
		*own = h.announced
		*lease = forever()
	})
	h.endInDoubt(all)
	r.tasks.Go(h.maintain)
	return h
}

// grantTerm is how long the home honours a lease. An edge's clock may be 5% slower than its own.
func (h *home) grantTerm() time.Duration { return h.cfg.Term + h.cfg.Term/16 }

func (h *home) arrange(l Layout) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.fixed = l.Fixed
	if l.Fixed && l.Threshold != h.threshold {
		h.setThreshold(l.Threshold)
	}
}

// maintain forgets the sessions that no longer matter, and adapts the threshold.
func (h *home) maintain(ctx context.Context) {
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
	m := &member{id: id, addrs: greeting.Addrs, link: link, wake: make(chan struct{}, 1), seenChanged: make(chan struct{})}
	m.readOnly = h.cfg.ReadOnly(greeting.Credential)
	if err := h.admit(m); err != nil {
		return err
	}
	h.cfg.Host.ConnManager().Protect(id, Protocol)
	var sending sync.WaitGroup
	sending.Go(func() { link.cancel(h.notify(m)) })

	err := h.receiveReports(m, greeting.Credential)
	link.cancel(err)
	sending.Wait()
	if h.tasks.Context().Err() == nil && !errors.Is(err, errLeft) {
		h.cfg.Log.Warn("an edge is excluded until it rejoins", "edge", id, "error", err)
	}
	h.endSession(m)
	return nil
}

// receiveReports returns only on an error. It checks the credential again at each heartbeat, as
// its key may have been retired.
func (h *home) receiveReports(m *member, credential []byte) error {
	for {
		var r report
		if err := m.link.Receive(&r); err != nil {
			return err
		}
		if r.Beat != 0 && !h.cfg.Admits(m.id, credential) {
			return errUnknownKey
		}
		if err := h.handleReport(m, &r); err != nil {
			return err
		}
	}
}

func (h *home) endSession(m *member) {
	h.mu.Lock()
	defer h.mu.Unlock()
	m.ended = true
	h.updateRoster()
	rejoined := slices.ContainsFunc(h.roster, func(l rosterEntry) bool { return l.ID == m.id })
	if !rejoined {
		h.cfg.Host.ConnManager().Unprotect(m.id, Protocol)
	}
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
	h.updateRoster()
	return nil
}

var errLeft = errors.New("the edge has left")

func (h *home) handleReport(m *member, r *report) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.Leaving {
		r.Seen = math.MaxInt64
		m.lease = time.Time{}
	}
	if r.Seen > m.seen {
		close(m.seenChanged)
		m.seen = r.Seen
		m.seenChanged = make(chan struct{})
	}
	switch {
	case r.Leaving:
		return errLeft
	case r.Beat == 0 || m.ended:
		return nil
	}
	h.recordHeartbeat(m, r)
	if r.Void && !m.readOnly {
		h.requestVoid(nil)
	}
	m.beat = r.Beat
	m.granted = m.synchronous
	if m.granted {
		m.lease = time.Now().Add(h.grantTerm())
	}
	m.wakeSender()
	return nil
}

// notify sends an edge whatever is new, each time there is something. A slow edge gets fewer
// notices, and no queue grows.
func (h *home) notify(m *member) error {
	var sent int64
	var rosterVersion int
	for {
		select {
		case <-m.wake:
		case <-m.link.Context().Done():
			return nil
		}
		h.mu.Lock()
		n := notice{After: sent, Now: h.announced.stamp, Beat: m.beat, Lease: m.granted}
		for i, touched := range &h.touched {
			if touched > sent {
				n.Slots = append(n.Slots, slotUpdate{Index: i, slot: h.announced.slots[i]})
			}
		}
		if rosterVersion != h.rosterVersion {
			n.Roster = h.roster
		}
		sent = h.announced.Seq
		rosterVersion = h.rosterVersion
		m.beat = 0
		m.granted = false
		h.mu.Unlock()
		if err := m.link.Send(&n); err != nil {
			return err
		}
	}
}

func (m *member) wakeSender() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// The callers of the next three hold the lock.

func (h *home) wakeAll() {
	for m := range h.members {
		m.wakeSender()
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

// updateRoster makes a new version of the roster.
func (h *home) updateRoster() {
	h.roster = nil
	for _, m := range h.live() {
		// An edge reads only through one that the roster calls synchronous.
		h.roster = append(h.roster, rosterEntry{ID: m.id, Addrs: m.addrs, Synchronous: m.synchronous && !m.readOnly})
	}
	h.rosterVersion++
	h.wakeAll()
}

func (h *home) status() Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := Status{State: Home}
	for _, m := range h.live() {
		s.Edges++
		if m.synchronous {
			s.Synchronous++
		}
	}
	return s
}
