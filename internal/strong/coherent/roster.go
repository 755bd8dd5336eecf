package coherent

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// measureTerms is how many terms pass before an edge measures its distances again.
	measureTerms = 10
	maxAddrs     = 16
)

func addrsOf(addrs []ma.Multiaddr) (raw []string) {
	for _, a := range addrs[:min(len(addrs), maxAddrs)] {
		raw = append(raw, string(a.Bytes()))
	}
	return raw
}

func (e *edge) setRoster(roster []rosterEntry) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.roster = roster
	e.measured = true // A new session has not been told.
	unmeasured := func(l rosterEntry) bool { return l.ID != e.cfg.Host.ID() && e.distances[l.ID] == 0 }
	if slices.ContainsFunc(roster, unmeasured) {
		e.measuring.Wake()
	}
}

// measure times a round trip to each of the other edges, which also keeps a connection ready.
func (e *edge) measure(ctx context.Context) time.Duration {
	e.mu.Lock()
	roster := e.roster
	e.mu.Unlock()
	trips := make([]time.Duration, len(roster))
	var pings sync.WaitGroup
	for i, l := range roster {
		if l.ID != e.cfg.Host.ID() {
			pings.Go(func() { trips[i] = e.ping(ctx, l) })
		}
	}
	pings.Wait()
	distances := map[peer.ID]time.Duration{}
	for i, rtt := range trips {
		if rtt > 0 {
			distances[roster[i].ID] = rtt
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.distances = distances
	e.measured = true
	return measureTerms * e.cfg.Term
}

// ping returns the least of a few round trips to an edge, or 0 if it does not answer.
func (e *edge) ping(ctx context.Context, l rosterEntry) time.Duration {
	for _, raw := range l.Addrs {
		if addr, err := ma.NewMultiaddrBytes([]byte(raw)); err == nil {
			e.cfg.Host.Peerstore().AddAddrs(l.ID, []ma.Multiaddr{addr}, peerstore.AddressTTL)
		}
	}
	link, err := e.open(ctx, l.ID, hello{Purpose: purposePing}, e.cfg.Term)
	if err != nil {
		return 0
	}
	defer link.Close()
	var trips [3]time.Duration
	for i := range trips {
		start := time.Now()
		if err := link.Ask(new(stamp), new(stamp)); err != nil {
			return 0
		}
		trips[i] = max(time.Since(start), 1)
	}
	return slices.Min(trips[:])
}

// answerPings sends each back, until the other side ends the link.
func answerPings(link *Link) {
	for {
		var ping stamp
		if err := link.Receive(&ping); err != nil {
			return
		}
		if err := link.Send(&ping); err != nil {
			return
		}
	}
}

// via returns the nearest synchronous edge, if that is nearer than the home or the home is out of reach.
func (e *edge) via() (nearest peer.ID) {
	inTouch := e.inTouch()
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, l := range e.roster {
		d := e.distances[l.ID]
		nearer := d > 0 && (nearest == "" || d < e.distances[nearest])
		if l.Synchronous && nearer && !e.silent.Has(l.ID) {
			nearest = l.ID
		}
	}
	if inTouch && e.distances[nearest] >= e.rtt {
		return ""
	}
	return nearest
}

var errBackingOff = errors.New("it has lately not answered")

// recordFailure notes an error from a node, and reports whether it was a failure to answer at all.
func (e *edge) recordFailure(id peer.ID, err error) bool {
	if _, answered := errors.AsType[remoteError](err); answered || errors.Is(err, errTooLong) {
		return false
	}
	if !errors.Is(err, errBackingOff) {
		e.silent.Put(id, struct{}{}, 2*e.cfg.Term)
	}
	return true
}
