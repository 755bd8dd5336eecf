package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/store"
)

var errNotKept = errors.New("the body cannot be kept")

// A spool moves a body from the origin into the store at the origin's pace, while
// the caller reads it back at its own. So a slow caller holds up none of the
// peers who wait for that body, and costs no memory.
//
// If the store cannot take the body, filling stops, and the caller reads what
// was stored and then straight from the origin.
type spool struct {
	e      *Engine
	origin io.ReadCloser
	length int64 // as stated, or -1
	hold   *store.Hold
	abort  context.CancelFunc // ends the fetch

	ctx      context.Context // the caller's, and done once it has closed the spool
	cancel   context.CancelFunc
	progress chan struct{}
	at       int64  // how far the caller has read
	unread   []byte // from there on

	mu       sync.Mutex
	stored   []chunk.ID // whole chunks
	tail     []byte     // what follows them
	end      error      // what follows that: io.EOF, a failure, or errNotKept
	users    int        // of the caller and the filler, those not yet done
	lingered *time.Timer
}

func (e *Engine) newSpool(ctx context.Context, origin io.ReadCloser, length int64, abort context.CancelFunc) *spool {
	s := &spool{
		e: e, origin: origin, length: length, hold: e.cfg.Store.Hold(), abort: abort,
		progress: make(chan struct{}, 1), users: 2,
	}
	s.ctx, s.cancel = context.WithCancel(ctx)
	context.AfterFunc(s.ctx, s.leave)
	return s
}

// fill stores the body. The filler must then call leave.
func (s *spool) fill() (chunk.List, error) {
	limit := s.e.cfg.Store.MaxLength()
	if s.length > limit {
		s.append(nil, errNotKept)
		return chunk.List{}, errNotKept
	}
	splitter := chunk.NewSplitter(s.store)
	buf := make([]byte, chunk.Size)
	for total := int64(0); ; {
		n, end := s.origin.Read(buf)
		total += int64(n)
		whole := end == io.EOF
		if whole && s.length >= 0 && total != s.length {
			end, whole = io.ErrUnexpectedEOF, false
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
			s.e.cfg.Warn(err)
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
	s.tail = append(s.tail, data...)
	if s.end == nil {
		s.end = end
	}
	s.mu.Unlock()
	select {
	case s.progress <- struct{}{}:
	default:
	}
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

// Read implements [io.Reader] for the caller.
func (s *spool) Read(p []byte) (int, error) {
	for len(s.unread) == 0 {
		if err := s.ctx.Err(); err != nil {
			return 0, err
		}
		s.mu.Lock()
		stored, tail, end := s.stored, s.tail, s.end // Their elements never change.
		s.mu.Unlock()

		switch inTail := s.at - int64(len(stored))*chunk.Size; {
		case inTail < 0:
			data, err := s.e.cfg.Store.Chunk(stored[s.at/chunk.Size])
			if err != nil {
				return 0, fmt.Errorf("crowdcache: %w", err)
			}
			s.unread = data[s.at%chunk.Size:]
		case inTail < int64(len(tail)):
			s.unread = tail[inTail:]
		case errors.Is(end, errNotKept):
			s.hold.Release()
			return s.origin.Read(p)
		case end != nil:
			return 0, end
		default:
			select {
			case <-s.progress:
			case <-s.ctx.Done():
			}
		}
	}
	n := copy(p, s.unread)
	s.at, s.unread = s.at+int64(n), s.unread[n:]
	return n, nil
}

// Close implements [io.Closer] for the caller.
func (s *spool) Close() error {
	s.cancel()
	return nil
}

// leave is called once for the caller and once by the filler. A fetch whose
// caller has gone lingers for as long as other peers may be waiting for it.
func (s *spool) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users > 0 {
		if s.ctx.Err() != nil {
			s.lingered = time.AfterFunc(s.e.cfg.Site.LeaseWait, s.abort)
		}
		return
	}
	if s.lingered != nil {
		s.lingered.Stop()
	}
	_ = s.origin.Close()
	s.hold.Release()
}
