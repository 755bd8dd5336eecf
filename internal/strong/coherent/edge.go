package coherent

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/task"
)

// beatsPerTerm is how often an edge asks for its lease again.
const beatsPerTerm = 4

// An edge follows the home.
type edge struct {
	*role
	reads, misses atomic.Int64
	// silent has the nodes that have lately not answered.
	silent    *lru.Table[peer.ID, struct{}]
	measuring *task.Chore
	// voiding is set while the home is yet to be asked to void every entry.
	voiding atomic.Bool

	reading, calling gate

	mu       sync.Mutex
	homeInfo peer.AddrInfo
	rtt      time.Duration // to the home
	// The roster outlasts a session, as the other edges may still be within reach.
	roster    []listing
	distances map[peer.ID]time.Duration
	measured  bool // since the last report
}

func startEdge(r *role, home peer.AddrInfo) *edge {
	e := &edge{role: r, silent: lru.New[peer.ID, struct{}](2 * maxEdges), reading: make(gate, maxStreams), calling: make(gate, maxStreams)}
	e.measuring = r.tasks.Chore(e.measure)
	e.setHome(home)
	r.tasks.Go(e.stayJoined)
	return e
}

func (e *edge) setHome(home peer.AddrInfo) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.homeInfo = home
	e.cfg.Host.Peerstore().AddAddrs(home.ID, home.Addrs, peerstore.AddressTTL)
}

func (e *edge) count(hit bool) {
	if e.reads.Add(1); !hit {
		e.misses.Add(1)
	}
}

func (e *edge) inTouch() bool {
	now, _ := e.cache.state()
	return now.Epoch != 0
}

// stayJoined runs one session after another. Each starts with an empty cache.
func (e *edge) stayJoined(ctx context.Context) {
	e.cfg.Host.ConnManager().Protect(e.homeID, Protocol)
	defer e.cfg.Host.ConnManager().Unprotect(e.homeID, Protocol)
	var warned error // the last refusal, or ErrUnreachable
	for {
		joined, err := e.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		kind := ErrUnreachable
		if refusal, ok := errors.AsType[remoteError](err); ok {
			kind = refusal
		} else if errors.Is(err, io.EOF) {
			err = errors.New("the home has ended the session")
		}
		if joined || !errors.Is(kind, warned) {
			e.cfg.Log.Warn("this edge is out of touch with the home, and caches no strong reads until it rejoins", "error", err)
		}
		if warned = kind; !task.Sleep(ctx, e.cfg.Term/16+rand.N(e.cfg.Term/4)) {
			return
		}
	}
}

// A session is an edge's side of one link to the home.
type session struct {
	*edge
	link *Link

	beating sync.Mutex
	beats   int
	sent    [2 * beatsPerTerm]time.Time // of the last beats
	trips   []time.Duration
}

func (e *edge) follow(ctx context.Context) (joined bool, err error) {
	e.mu.Lock()
	e.cfg.Host.Peerstore().AddAddrs(e.homeID, e.homeInfo.Addrs, peerstore.AddressTTL)
	e.mu.Unlock()
	greeting := hello{Purpose: toJoin, Addrs: addrsOf(e.cfg.Host.Addrs())}
	// The link outlives ctx by a farewell. A forced dial is not held back by earlier failures.
	stream, err := e.dial(network.WithForceDirectDial(ctx, "home"), e.homeID, 2*e.cfg.Term)
	if err != nil {
		return false, err
	}
	s := &session{edge: e, link: e.newLink(context.Background(), stream, 2*e.cfg.Term)}
	if err = s.link.Send(e.sign(greeting)); err != nil {
		s.link.Close()
		return false, err
	}

	ctx, cancel := context.WithCancel(ctx)
	var beating sync.WaitGroup
	beating.Go(func() {
		for s.beat() == nil && task.Sleep(ctx, e.cfg.Term/beatsPerTerm) {
			continue
		}
	})
	for err == nil {
		var n notice
		if err = s.link.receive(ctx, &n); err == nil {
			joined, err = true, s.take(&n)
		}
	}
	cancel()
	if e.cache.drop(); errors.Is(err, errSilent) {
		_ = stream.Conn().Close() // It may be dead, and would be used for the next try.
	} else {
		s.link.sendLast(&report{Leaving: true}) // So that no write waits for the lease.
	}
	s.link.Close()
	beating.Wait()
	return joined, err
}

// beat asks for a lease, and tells the home what it chooses the set by.
func (s *session) beat() error {
	r := report{Reads: s.reads.Swap(0), Misses: s.misses.Swap(0), Void: s.voiding.Swap(false)}
	s.mu.Lock()
	if r.RTT = s.rtt; s.measured {
		for id, rtt := range s.distances {
			r.Distances = append(r.Distances, distance{id, rtt})
		}
	}
	s.measured = false
	s.mu.Unlock()

	s.beating.Lock()
	s.beats++
	r.Beat, s.sent[s.beats%len(s.sent)] = s.beats, time.Now()
	s.beating.Unlock()
	return s.link.Send(&r)
}

// answered returns when a beat was sent, unless that is too long ago to matter.
func (s *session) answered(beat int) (sent time.Time, ok bool) {
	s.beating.Lock()
	defer s.beating.Unlock()
	return s.sent[beat%len(s.sent)], beat > 0 && beat <= s.beats && s.beats-beat < len(s.sent)
}

// take applies a notice, and confirms it.
func (s *session) take(n *notice) error {
	if now, _ := s.cache.state(); n.After != now.Seq || slices.ContainsFunc(n.Slots, func(news slotNews) bool { return news.Index >= slotCount }) {
		return errors.New("a notice is missing")
	}
	sent, answered := s.answered(n.Beat)
	s.cache.change(func(l *ledger, lease *time.Time) {
		l.stamp = n.Now
		for _, news := range n.Slots {
			l.slots[news.Index] = news.slot
		}
		// The term runs from when the edge asked, so it ends here before it does at the home.
		switch {
		case !answered:
		case n.Lease && s.cfg.Leaseless:
			*lease = forever()
		case n.Lease:
			*lease = sent.Add(s.cfg.Term)
		}
	})
	if len(n.Slots) > 0 {
		if err := s.link.Send(&report{Seen: n.Now.Seq}); err != nil {
			return err
		}
	}
	if len(n.Roster) > 0 {
		s.setRoster(n.Roster)
	}
	if !answered {
		return nil
	}
	// The least of the last few is the distance, without the queues.
	s.trips = append(s.trips[max(len(s.trips)-len(s.sent), 0):], max(time.Since(sent), 1))
	s.mu.Lock()
	s.rtt = slices.Min(s.trips)
	s.mu.Unlock()
	if len(s.trips) == 1 { // The home grants nothing until it knows the distance.
		return s.beat()
	}
	return nil
}

func (e *edge) status() Status {
	standing := Asynchronous
	if now, leased := e.cache.state(); now.Epoch == 0 {
		standing = Excluded
	} else if leased {
		standing = Synchronous
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return count(standing, e.roster)
}
