package coherent

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// A session is an edge's side of one link to the home.
type session struct {
	*edge
	link *Link

	beatMu sync.Mutex
	beats  int
	sent   [2 * beatsPerTerm]time.Time // of the last heartbeats
	trips  []time.Duration
}

// runSession follows the home until the link fails or ctx ends. joined is set if the home has answered.
func (e *edge) runSession(ctx context.Context) (joined bool, err error) {
	e.mu.Lock()
	e.cfg.Host.Peerstore().AddAddrs(e.homeID, e.homeInfo.Addrs, peerstore.AddressTTL)
	e.mu.Unlock()
	greeting := hello{Purpose: purposeJoin, Addrs: addrsOf(e.cfg.Host.Addrs())}
	// A forced dial is not held back by earlier failures.
	stream, err := e.dial(network.WithForceDirectDial(ctx, "home"), e.homeID, 2*e.cfg.Term)
	if err != nil {
		return false, err
	}
	// The link outlives ctx, to say that the edge is leaving.
	s := &session{edge: e, link: e.newLink(context.Background(), stream, 2*e.cfg.Term)}
	if err := s.link.Send(e.withCredential(greeting)); err != nil {
		s.link.Close()
		return false, err
	}

	ctx, cancel := context.WithCancel(ctx)
	var heartbeats sync.WaitGroup
	heartbeats.Go(func() { s.sendHeartbeats(ctx) })
	joined, err = s.receiveNotices(ctx)
	cancel()

	e.cache.drop()
	if errors.Is(err, errSilent) {
		_ = stream.Conn().Close() // It may be dead, and would be used for the next try.
	} else {
		s.link.sendLast(&report{Leaving: true}) // So that no write waits for the lease.
	}
	s.link.Close()
	heartbeats.Wait()
	return joined, err
}

func (s *session) sendHeartbeats(ctx context.Context) {
	for {
		if err := s.sendHeartbeat(); err != nil {
			return
		}
		if !task.Sleep(ctx, s.cfg.Term/beatsPerTerm) {
			return
		}
	}
}

// sendHeartbeat asks for a lease, and tells the home what it chooses the set by.
func (s *session) sendHeartbeat() error {
	r := report{Reads: s.reads.Swap(0), Misses: s.misses.Swap(0), Void: s.voidRequested.Swap(false)}
	s.mu.Lock()
	r.RTT = s.rtt
	if s.measured {
		for id, rtt := range s.distances {
			r.Distances = append(r.Distances, distance{ID: id, RTT: rtt})
		}
	}
	s.measured = false
	s.mu.Unlock()

	s.beatMu.Lock()
	s.beats++
	r.Beat = s.beats
	s.sent[s.beats%len(s.sent)] = time.Now()
	s.beatMu.Unlock()
	return s.link.Send(&r)
}

// sentAt returns when a heartbeat was sent, unless that is too long ago to matter.
func (s *session) sentAt(beat int) (sent time.Time, ok bool) {
	s.beatMu.Lock()
	defer s.beatMu.Unlock()
	return s.sent[beat%len(s.sent)], beat > 0 && beat <= s.beats && s.beats-beat < len(s.sent)
}

// receiveNotices returns only on an error, and says whether any notice came before that.
func (s *session) receiveNotices(ctx context.Context) (received bool, err error) {
	for {
		var n notice
		if err := s.link.receive(ctx, &n); err != nil {
			return received, err
		}
		received = true
		if err := s.apply(&n); err != nil {
			return received, err
		}
	}
}

// apply takes in a notice, and confirms it.
func (s *session) apply(n *notice) error {
	now, _ := s.cache.state()
	outOfRange := func(u slotUpdate) bool { return u.Index >= slotCount }
	if n.After != now.Seq || slices.ContainsFunc(n.Slots, outOfRange) {
		return errors.New("a notice is missing")
	}
	sent, answered := s.sentAt(n.Beat)
	s.cache.change(func(v *versionTable, lease *time.Time) {
		v.stamp = n.Now
		for _, u := range n.Slots {
			v.slots[u.Index] = u.slot
		}
		if answered && n.Lease {
			*lease = s.leaseEnd(sent)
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
	s.recordRoundTrip(time.Since(sent))
	if len(s.trips) == 1 { // The home grants nothing until it knows the distance.
		return s.sendHeartbeat()
	}
	return nil
}

// leaseEnd counts the term from when the edge asked, so that it ends here before it does at the home.
func (s *session) leaseEnd(asked time.Time) time.Time {
	if s.cfg.Leaseless {
		return forever()
	}
	return asked.Add(s.cfg.Term)
}

// recordRoundTrip takes the least of the last few for the distance, as that is without the queues.
func (s *session) recordRoundTrip(trip time.Duration) {
	s.trips = append(s.trips[max(len(s.trips)-len(s.sent), 0):], max(trip, 1))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rtt = slices.Min(s.trips)
}
