package coherent

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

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
	measuring *task.Worker
	// voidRequested is set while the home is yet to be asked to void every entry.
	voidRequested atomic.Bool

	// reading and calling bound the streams that are open for each.
	reading, calling semaphore

	mu       sync.Mutex
	homeInfo peer.AddrInfo
	rtt      time.Duration // to the home
	// The roster outlasts a session, as the other edges may still be within reach.
	roster    []rosterEntry
	distances map[peer.ID]time.Duration
	measured  bool // since the last report
}

func startEdge(r *role, home peer.AddrInfo) *edge {
	e := &edge{
		role:    r,
		silent:  lru.New[peer.ID, struct{}](2 * maxEdges),
		reading: make(semaphore, maxStreams),
		calling: make(semaphore, maxStreams),
	}
	e.measuring = r.tasks.Worker(e.measure)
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
	e.reads.Add(1)
	if !hit {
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
		joined, err := e.runSession(ctx)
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
		warned = kind
		if !task.Sleep(ctx, e.cfg.Term/16+rand.N(e.cfg.Term/4)) {
			return
		}
	}
}

func (e *edge) status() Status {
	state := Asynchronous
	if now, leased := e.cache.state(); now.Epoch == 0 {
		state = Excluded
	} else if leased {
		state = Synchronous
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return statusOf(state, e.roster)
}
