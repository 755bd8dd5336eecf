package group

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// MaxHeld is how many of its latest objects a node is sure to tell its followers of.
	MaxHeld = 4096
	// maxLength leaves out the bodies whose FMD is long, and beside which a walk is nothing.
	maxLength = 64 << 20
	// maxFollowers bounds the nodes that have this one in their group.
	maxFollowers = 128
	// Renewal is how often a follower says that it still is one, and what it has.
	Renewal = time.Minute
	// batchBytes bounds one message, but for its last FMD.
	batchBytes = 256 << 10
	// retryDelay is how long a follower is sent nothing after an update has failed.
	retryDelay = Renewal / 12
)

// A Ledger numbers the changes in what a node offers, and knows how far each follower
// has read. Whatever a follower has missed, it is sent from there on. A Ledger is safe for
// concurrent use, and keeps nothing while nobody follows.
type Ledger struct {
	mu        sync.Mutex
	epoch     int64
	log       []change           // version v is the state after log[v-1]
	latest    map[digest.Key]int // an index into log
	touched   map[digest.Key]struct{}
	followers map[wire.PeerID]*follower
}

type change struct {
	key digest.Key
	fmd *fmd.FMD // nil if it has gone
}

// unknown is the version of a follower that must start again, even if there is nothing to tell it.
const unknown = -1

type follower struct {
	wire.Contact
	version int64 // or unknown
	sending bool
	until   time.Time // when it lapses
	retryAt time.Time // after a failure
}

// Follow takes or renews a follower. If it is the first, the caller must go on to touch
// what the node holds.
func (l *Ledger) Follow(from wire.Contact, m *wire.Follow) (taken, first bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first = len(l.followers) == 0
	if first {
		l.followers = map[wire.PeerID]*follower{}
		l.touched = map[digest.Key]struct{}{}
		l.restart(nil)
	}
	if l.followers[from.ID] == nil && len(l.followers) == maxFollowers {
		return false, false
	}
	l.followers[from.ID] = &follower{Contact: from, version: l.version(m), until: time.Now().Add(3 * Renewal)}
	return true, first
}

func (l *Ledger) version(m *wire.Follow) int64 {
	if m.Epoch == 0 {
		return 0
	}
	if m.Epoch != l.epoch || m.Version > int64(len(l.log)) {
		return unknown
	}
	return m.Version
}

// restart begins an epoch, which every follower reads from its start.
func (l *Ledger) restart(log []change) {
	l.epoch = 1 + rand.Int64N(1<<62)
	l.log = log
	l.latest = map[digest.Key]int{}
	for i, c := range log {
		l.latest[c.key] = i
	}
	for _, f := range l.followers {
		f.version = unknown
	}
}

// Touch notes that a key's copy may have changed, and reports whether anybody cares.
func (l *Ledger) Touch(key digest.Key) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.followers) > 0 && len(l.touched) < 4*MaxHeld {
		l.touched[key] = struct{}{}
	}
	return len(l.followers) > 0
}

// An Update is a message for a follower.
type Update struct {
	Follower wire.Contact
	*wire.Holdings
}

// Updates asks offer about each key that was touched, and returns a message for each
// follower that is behind. One gets no other until the caller has passed the outcome to Sent.
func (l *Ledger) Updates(offer func(digest.Key) *fmd.FMD) (updates []Update, idle bool) {
	l.mu.Lock()
	touched := l.touched
	l.touched = map[digest.Key]struct{}{}
	l.mu.Unlock()
	var changes []change
	for key := range touched { // The store calls Touch under its own lock.
		changes = append(changes, change{key: key, fmd: offer(key)})
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range changes {
		l.record(c)
	}
	idle = true
	for id, f := range l.followers {
		switch now := time.Now(); {
		case now.After(f.until):
			delete(l.followers, id)
		case f.version < int64(len(l.log)):
			idle = false
			if !f.sending && now.After(f.retryAt) {
				f.sending = true
				updates = append(updates, Update{Follower: f.Contact, Holdings: l.since(max(f.version, 0))})
			}
		}
	}
	if len(l.followers) == 0 {
		l.log, l.latest = nil, nil
	}
	return updates, idle
}

func (l *Ledger) record(c change) {
	var last *fmd.FMD
	if i, ok := l.latest[c.key]; ok {
		last = l.log[i].fmd
	}
	if c.fmd != nil && c.fmd.Body.Length > maxLength {
		c.fmd = nil
	}
	if c.fmd == last || l.latest == nil {
		return
	}
	l.latest[c.key] = len(l.log)
	l.log = append(l.log, c)
	if len(l.log) >= 2*MaxHeld {
		l.compact()
	}
}

// compact starts a new epoch, with only the latest of the objects that are still offered.
func (l *Ledger) compact() {
	var live []change
	for i, c := range l.log {
		if l.latest[c.key] == i && c.fmd != nil && c.fmd.Fresh(time.Now()) {
			live = append(live, c)
		}
	}
	l.restart(slices.Clone(live[max(len(live)-MaxHeld, 0):]))
}

// since returns as many of the changes after a version as fit one message.
func (l *Ledger) since(version int64) *wire.Holdings {
	m := &wire.Holdings{Epoch: l.epoch, From: version, To: version, Followers: len(l.followers)}
	bytes := 0
	for m.To < int64(len(l.log)) && bytes < batchBytes && len(m.Held)+len(m.Gone) < wire.MaxItems {
		switch c := l.log[m.To]; {
		case l.latest[c.key] != int(m.To): // A later change replaces it.
		case c.fmd == nil:
			m.Gone = append(m.Gone, c.key)
		default:
			m.Held = append(m.Held, wire.Listing{FMD: c.fmd})
			bytes += size(c.fmd)
		}
		m.To++
	}
	return m
}

// size is about what an FMD takes, in a message or in memory.
func size(f *fmd.FMD) int {
	n := 512 + 32*len(f.Body.IDs)
	for name, values := range f.Header {
		for _, value := range values {
			n += len(name) + len(value) + 16
		}
	}
	return n
}

// Sent takes a follower's reply to an update, or the error in its place.
func (l *Ledger) Sent(to wire.PeerID, reply *wire.Follow, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.followers[to]
	if f == nil {
		return
	}
	f.sending = false
	switch _, refused := errors.AsType[*wire.Refusal](err); {
	case refused: // It has this node in its group no more.
		delete(l.followers, to)
	case err != nil:
		f.retryAt = time.Now().Add(retryDelay)
	default:
		// One that takes nothing must not draw the whole ledger at every interval.
		version := l.version(reply)
		if version <= f.version {
			f.retryAt = time.Now().Add(retryDelay)
		}
		f.version = version
	}
}
