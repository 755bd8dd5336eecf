package lookup

import (
	"context"
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxWaits bounds the streams on which a node waits at one arbiter. A QUIC connection has 256, and
// if waits took them all, any other request would time out and the arbiter be taken for dead.
const maxWaits = 128

// waits has a node's open waits for other nodes' leases. All its callers and browsers who want the
// same share one. It is safe for concurrent use, and its zero value is ready.
type waits struct {
	mu   sync.Mutex
	open map[wire.PeerID]map[string]*wait
}

type wait struct {
	done chan struct{}
	// reply is set before done is closed, unless the arbiter has failed.
	reply *wire.ReplyLease
}

// join returns the wait for a request at an arbiter, and whether the caller is to make it and then
// call end. It returns nil if the arbiter has as many as it may.
func (w *waits) join(arbiter wire.PeerID, request string) (joined *wait, leads bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	joined = w.open[arbiter][request]
	if joined != nil || len(w.open[arbiter]) >= maxWaits {
		return joined, false
	}
	if w.open == nil {
		w.open = map[wire.PeerID]map[string]*wait{}
	}
	if w.open[arbiter] == nil {
		w.open[arbiter] = map[string]*wait{}
	}
	joined = &wait{done: make(chan struct{})}
	w.open[arbiter][request] = joined
	return joined, true
}

func (w *waits) end(arbiter wire.PeerID, request string, reply *wire.ReplyLease) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ended := w.open[arbiter][request]
	ended.reply = reply
	close(ended.done)
	delete(w.open[arbiter], request)
	if len(w.open[arbiter]) == 0 {
		delete(w.open, arbiter)
	}
}

// outcome returns what a wait has brought for those who did not make it. It reports false if they must ask for themselves.
func (w *wait) outcome(ctx context.Context) (wire.ReplyLease, bool) {
	select {
	case <-w.done:
	case <-ctx.Done():
		return wire.ReplyLease{}, false
	}
	if w.reply == nil {
		return wire.ReplyLease{}, false
	}
	reply := *w.reply
	if reply.Ruling == wire.Granted { // to the one who asked
		reply.Ruling = wire.Taken
	}
	return reply, true
}
