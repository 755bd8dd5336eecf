package coherent

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// An Outcome is how a write ended.
type Outcome int

// The outcomes.
const (
	// InDoubt means that the source may still commit it, as when its answer was lost.
	InDoubt Outcome = iota
	// Committed means that it is over, and may have changed something.
	Committed
	// Aborted means that it is over, and has changed nothing. The entries are good again.
	Aborted
)

const (
	// doubtTerms is how many terms a write in doubt keeps its tables out of the cache.
	doubtTerms = 5
	// lingerTerms is how long the home waits to learn how a write ends, once its edge has gone.
	lingerTerms = 15
	// stallTerms is how long a write's caller may neither send nor read, as it keeps tables out of the cache.
	stallTerms = 5
)

var errCannotPrepare = errors.New("this peer is not the home, or is closing")

// Prepare returns once no node will answer for some tables from its cache. None means all. The
// caller, which is at the home, then commits, and calls finish.
func (c *Cluster) Prepare(ctx context.Context, tables []string) (finish func(Outcome), err error) {
	r := c.role.Load()
	if r == nil || r.home == nil {
		return nil, errCannotPrepare
	}
	if !r.home.writes.Enter() {
		return nil, errCannotPrepare
	}
	h, slots := r.home, slotsWritten(tables)
	err = h.announce(ctx, slots)
	// The home is the last to stop using its cache: until now, nothing could be committed.
	h.cache.change(func(v *versionTable, _ *time.Time) { v.open(slots) })
	var once sync.Once
	finish = func(o Outcome) {
		once.Do(func() {
			defer h.writes.Leave()
			if o == InDoubt {
				h.endInDoubt(slots)
			} else {
				h.end(slots, o == Committed)
			}
		})
	}
	if err != nil {
		finish(Aborted)
		return nil, err
	}
	return finish, nil
}

// Linger returns a context for a write that should not be broken off with its link, as that
// would leave it in doubt. It ends a while after the link, or when the node closes.
func (c *Cluster) Linger(link *Link) (context.Context, context.CancelFunc) {
	r := c.role.Load()
	if r == nil {
		return context.WithCancel(link.Context())
	}
	ctx, cancel := context.WithCancel(r.tasks.Context())
	r.tasks.Go(func(context.Context) {
		select {
		case <-link.Context().Done():
			task.Sleep(ctx, lingerTerms*c.cfg.Term)
			cancel()
		case <-ctx.Done():
		}
	})
	return ctx, cancel
}

// WithStallTimeout returns the bytes of a write's link, which fails if its caller stalls.
func (c *Cluster) WithStallTimeout(link *Link) io.ReadWriter {
	return stallGuard{link: link, limit: stallTerms * c.cfg.Term}
}

var errStalled = errors.New("the caller has stalled")

type stallGuard struct {
	link  *Link
	limit time.Duration
}

func (g stallGuard) watch() *time.Timer {
	return time.AfterFunc(g.limit, func() { g.link.Fail(errStalled) })
}

func (g stallGuard) Read(p []byte) (int, error) {
	defer g.watch().Stop()
	return g.link.Read(p)
}

func (g stallGuard) Write(p []byte) (int, error) {
	defer g.watch().Stop()
	return g.link.Write(p)
}

// announce tells the edges of a write, and waits for those with a lease.
func (h *home) announce(ctx context.Context, slots []int) error {
	h.mu.Lock()
	h.announced.Seq++
	h.announced.open(slots)
	h.touch(slots)
	h.writeCount++
	h.sinceTick++
	seq := h.announced.Seq
	// Any later lease comes behind this notice, so it need not be waited out.
	leases := map[*member]time.Time{}
	for m := range h.members {
		leases[m] = m.lease
	}
	h.mu.Unlock()

	if !task.Sleep(ctx, time.Until(h.oldLeasesEnd)) {
		return ctx.Err()
	}
	for m, until := range leases {
		if err := h.awaitAck(ctx, m, seq, until); err != nil {
			return err
		}
	}
	return h.tasks.Context().Err()
}

var errMissed = errors.New("it has not confirmed a notice within its lease")

// awaitAck returns when an edge has seen a notice, or its lease is over. It is then excluded.
func (h *home) awaitAck(ctx context.Context, m *member, seq int64, until time.Time) error {
	if !time.Now().Before(until) {
		return nil
	}
	over := time.NewTimer(time.Until(until))
	defer over.Stop()
	for {
		h.mu.Lock()
		done, changed := m.seen >= seq, m.seenChanged
		h.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-over.C:
			m.link.cancel(errMissed)
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (h *home) end(slots []int, changed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	seq := h.announced.Seq + 1
	h.cache.change(func(v *versionTable, _ *time.Time) { v.close(slots, seq, changed) })
	h.announced.close(slots, seq, changed)
	h.touch(slots)
}

func (h *home) endInDoubt(slots []int) {
	h.tasks.Go(func(ctx context.Context) {
		if task.Sleep(ctx, doubtTerms*h.cfg.Term) {
			h.end(slots, true)
		}
	})
}

// touch has some slots sent to every edge. Its caller holds the lock.
func (h *home) touch(slots []int) {
	for _, i := range slots {
		h.touched[i] = h.announced.Seq
	}
	h.wakeAll()
}

// drain waits a while for the writes under way.
func (h *home) drain() {
	ctx, cancel := context.WithTimeout(context.Background(), h.cfg.Term)
	defer cancel()
	h.writes.Wait(ctx)
}
