package engine

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

var errNotKept = errors.New("the body cannot be kept")

// A spool moves a body from the origin into the store at the origin's pace, while
// callers read it back at their own. So a slow caller holds up none of the peers
// who wait for that body, and costs no memory. It is safe for concurrent use.
type spool struct {
	*env
	origin io.ReadCloser
	spoolPlan
	hold  *store.Hold
	abort context.CancelFunc // ends the fetch
	// onTooLarge is called if a body of no stated length proves too long to keep.
	onTooLarge func()

	mu sync.Mutex
	spooled
	readers  int
	direct   int // the readers who have passed all that is stored
	released bool
	linger   *time.Timer // calls abort; it runs only while the body has no reader
}

// A spoolPlan is what is known of a body beforehand.
type spoolPlan struct {
	length int64 // as stated, or -1
	// skip is set if it is too long to keep.
	skip, isSlice bool
}

// spooled is a spool's content at one moment. The elements of its slices never change.
type spooled struct {
	stored []chunk.ID    // whole chunks
	tail   []byte        // what follows them
	end    error         // what follows that: io.EOF, a failure, or errNotKept
	grown  time.Time     // when it last grew
	grows  chan struct{} // closed when it next does
}

// reaches reports whether no more is to come of a body with the stated length.
func (c spooled) reaches(length int64) bool {
	return c.end != nil || int64(len(c.stored))*chunk.Size+int64(len(c.tail)) == length
}

// newSpool returns a spool that counts one reader, the caller whose fetch it is.
func newSpool(env *env, origin io.ReadCloser, plan spoolPlan, abort context.CancelFunc) *spool {
	s := &spool{
		env:       env,
		origin:    origin,
		spoolPlan: plan,
		hold:      env.cfg.Store.Hold(),
		abort:     abort,
		spooled:   spooled{grown: time.Now(), grows: make(chan struct{})},
		readers:   1,
		linger:    time.AfterFunc(forever, abort),
	}
	s.linger.Stop()
	if plan.length < 0 {
		s.hold = env.cfg.Store.HoldTentatively()
	}
	return s
}

// fill stores the body. The filler must then call release.
func (s *spool) fill() (chunk.List, error) {
	limit := s.cfg.Store.MaxLength()
	if s.skip {
		s.append(nil, errNotKept)
		return chunk.List{}, errNotKept
	}
	splitter := chunk.NewSplitter(s.store)
	buf := make([]byte, chunk.Size)
	var total int64
	for {
		n, end := s.origin.Read(buf)
		total += int64(n)
		whole := end == io.EOF
		if whole && s.length >= 0 && total != s.length {
			end, whole = io.ErrUnexpectedEOF, false
		}
		if whole && total <= limit {
			s.hold.Settle()
		}
		s.append(buf[:n], end)
		if end != nil && !whole {
			return chunk.List{}, end
		}

		var list chunk.List
		_, err := splitter.Write(buf[:n])
		if err == nil && whole {
			list, err = splitter.Finish()
		}
		if err != nil {
			s.cfg.Warn(err)
		}
		if total > limit {
			s.onTooLarge()
		}
		if err != nil || total > limit {
			s.append(nil, errNotKept)
			return chunk.List{}, errNotKept
		}
		if whole {
			return list, nil
		}
	}
}

func (s *spool) append(data []byte, end error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tail = append(s.tail, data...)
	if s.end == nil {
		s.end = end
	}
	close(s.grows)
	s.grown, s.grows = time.Now(), make(chan struct{})
}

func (s *spool) store(id chunk.ID, data []byte) error {
	if err := s.hold.Add(id, data); err != nil {
		return err
	}
	if len(data) == chunk.Size {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.stored, s.tail = append(s.stored, id), s.tail[chunk.Size:]
	}
	return nil
}

func (s *spool) content() spooled {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.spooled
}

// complete reports whether no more of the body is to come.
func (s *spool) complete() bool { return s.content().reaches(s.length) }

// watch calls progress whenever the body grows, until it ends. If ctx is done first, it ends
// the fetch.
func (s *spool) watch(ctx context.Context, progress func()) {
	for c := s.content(); c.end == nil && ctx.Err() == nil; c = s.content() {
		progress()
		select {
		case <-c.grows:
		case <-ctx.Done():
			s.abort()
		}
	}
}

// enter counts a reader, unless the body has ended or looks to be stuck.
func (s *spool) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reaches(s.length) || time.Since(s.grown) > s.site().LeaseWait {
		return false
	}
	s.readers++
	s.tidy()
	return true
}

// A spoolPlace is one reader's. The spool's lock guards it.
type spoolPlace struct{ direct, left bool }

// goDirect says that a reader needs nothing more from the store. A body that is too long to keep may be
// endless, and must not hold its start there for ever.
func (s *spool) goDirect(p *spoolPlace) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !p.left {
		p.direct = true
		s.direct++
		s.tidy()
	}
}

func (s *spool) leave(p *spoolPlace) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.left = true
	if p.direct {
		s.direct--
	}
	s.readers--
	s.tidy()
}

// release says that the filler is done with the spool.
func (s *spool) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.released = true
	s.tidy()
}

// tidy ends a spool that nobody uses. A fetch whose callers have gone lingers for
// as long as other peers may be waiting for it.
func (s *spool) tidy() {
	s.linger.Stop()
	isOver := s.released || errors.Is(s.end, errNotKept)
	if isOver && s.readers == s.direct {
		s.hold.Release()
	}
	switch {
	case s.readers > 0:
	case s.released:
		_ = s.origin.Close()
	default:
		s.linger.Reset(s.site().LeaseWait)
	}
}
