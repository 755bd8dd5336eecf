package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// ticketLifetime is how long a reader may pause within one serve.
const ticketLifetime = time.Minute

// A server gives chunks to other peers, within each copy's serve count. It is safe for
// concurrent use.
type server struct {
	*env
	copies    *copies
	publisher *publisher

	// recent has the keys that other peers lately read.
	recent *lru.Table[digest.Key, struct{}]

	mu sync.Mutex
	// tickets has the number of chunks that are left on each.
	tickets *lru.Table[ticket, int]
}

// A ticket stands for one serve: it lets one reader have as many chunks as the
// object has, in any number of requests. So a count of n bounds the upload at n
// times the object, and neither its end nor the FMD's expiry strands a reader halfway.
type ticket struct {
	reader wire.PeerID
	key    digest.Key
	made   int64
}

func newServer(env *env, copies *copies, publisher *publisher) *server {
	return &server{
		env:       env,
		copies:    copies,
		publisher: publisher,
		recent:    lru.New[digest.Key, struct{}](tableSize),
		tickets:   lru.New[ticket, int](tableSize),
	}
}

// Offer returns the FMD of a key's object if this peer has all of it and may
// give it out as fresh, or else nil.
func (e *Engine) Offer(key digest.Key) *fmd.FMD {
	f, _ := e.copies.offer(key)
	return f
}

// OfferFor is Offer for a reader, who may take other forms, or a stale copy.
func (e *Engine) OfferFor(want *wire.Want) *fmd.FMD {
	rec, found := e.copies.latest(want.Key, want.Forms)
	if !found || !e.copies.offeredWhole(rec) || !want.Stale && !e.copies.fresh(rec) {
		return nil
	}
	return rec.FMD
}

// OfferToGroup is Offer for a node's followers, who may read without keeping. It leaves out a copy
// whose serves are nearly spent, so that the last go to readers who keep it. It is no use of the copy.
func (e *Engine) OfferToGroup(key digest.Key) *fmd.FMD {
	const lastServes = 2
	rec, _ := e.cfg.Store.Peek(key)
	plenty := e.cfg.SiteRun || rec.Serves > lastServes
	if !plenty || !e.copies.offeredFresh(rec) {
		return nil
	}
	return rec.FMD
}

// A SendFunc sends the i-th chunk of an object to a reader. It must not keep the bytes.
type SendFunc = func(f *fmd.FMD, i int, data []byte) error

// Serve answers another peer's request for chunks, by calling send with each. Its error is
// send's, or a [wire.Refusal].
func (e *Engine) Serve(reader wire.PeerID, m *wire.RequestChunk, send SendFunc) error {
	return e.server.serve(reader, m, send)
}

func (s *server) serve(reader wire.PeerID, m *wire.RequestChunk, send SendFunc) error {
	if len(m.IDs) == 0 || len(m.IDs) > wire.MaxRun {
		return &wire.Refusal{Code: wire.Invalid}
	}
	rec, ok := s.cfg.Store.Get(m.Key)
	if !ok || !s.cfg.Uploads() || !s.hasRun(rec.FMD, m) {
		return &wire.Refusal{Code: wire.Unknown}
	}
	if admitted := s.admit(reader, rec, len(m.IDs)); !admitted {
		return &wire.Refusal{Code: wire.Unknown}
	}

	// Only a short body that is asked for again is worth keeping in memory.
	var buffer []byte
	if wire.IsLarge(rec.FMD) || !s.recent.Has(m.Key) {
		buffer = wire.NewBuffer()
		defer wire.Recycle(buffer)
	}
	s.recent.Put(m.Key, struct{}{}, time.Minute)
	for i, id := range m.IDs {
		data, err := s.cfg.Store.Skim(id, buffer)
		if err != nil {
			s.cfg.Warn(err)
			return &wire.Refusal{Code: wire.Failed}
		}
		if err := send(rec.FMD, m.First+i, data); err != nil {
			return err
		}
	}
	return nil
}

// hasRun reports whether the chunks that are asked for are f's, and all in the store.
func (s *server) hasRun(f *fmd.FMD, m *wire.RequestChunk) bool {
	ids := f.Body.IDs
	if m.First > len(ids)-len(m.IDs) {
		return false
	}
	return slices.Equal(ids[m.First:][:len(m.IDs)], m.IDs) && s.cfg.Store.Has(m.IDs...)
}

// admit charges n chunks to a reader's ticket, and spends a serve on a new
// ticket if it must.
func (s *server) admit(reader wire.PeerID, rec store.Record, n int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := rec.FMD
	t := ticket{reader: reader, key: f.Key, made: f.Made.UnixMilli()}
	left, _ := s.tickets.Get(t)
	if left < n {
		if !s.copies.offered(rec) {
			return false
		}
		if spent := s.spendServe(f); !spent {
			return false
		}
		left += len(f.Body.IDs)
		s.cfg.Store.Used(f.Key)
	}
	s.tickets.Put(t, left-n, ticketLifetime)
	return true
}

// spendServe takes one from a copy's serve count, and withdraws the copy with the last. It
// reports false if none is left. A node that the site runs has as many as it needs.
func (s *server) spendServe(f *fmd.FMD) bool {
	if s.cfg.SiteRun {
		return true
	}
	var spent, last bool
	err := s.cfg.Store.Update(f.Key, func(rec *store.Record) bool {
		spent = s.copies.offered(*rec)
		if spent {
			rec.Serves--
			last = rec.Serves == 0
		}
		return spent
	})
	if err != nil {
		s.cfg.Warn(err)
		return false
	}
	if last {
		s.tasks.Go(func(ctx context.Context) { s.publisher.withdraw(ctx, f) })
	}
	return spent
}
