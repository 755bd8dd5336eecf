package engine

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// ticketLifetime is how long a reader may pause within one serve.
const ticketLifetime = time.Minute

// A ticket stands for one serve: it lets one reader have as many chunks as the
// object has, in any number of requests. So a count of n bounds the upload at n
// times the object, and neither its end nor the FMD's expiry strands a reader halfway.
type ticket struct {
	reader wire.PeerID
	key    digest.Key
	made   int64
}

// Offer returns the FMD of a key's object if this peer has all of it and may
// give it out, or else nil.
func (e *Engine) Offer(key digest.Key) *fmd.FMD {
	rec, _ := e.cfg.Store.Get(key)
	return e.whole(rec)
}

// Lends is Offer for a node's followers, who may read without keeping. It leaves out a copy
// whose serves are nearly spent, so that the last go to readers who keep it. It is no use of the copy.
func (e *Engine) Lends(key digest.Key) *fmd.FMD {
	const lastServes = 2
	if rec, _ := e.cfg.Store.Peek(key); e.cfg.SiteRun || rec.Serves > lastServes {
		return e.whole(rec)
	}
	return nil
}

// whole returns a record's FMD if that is offered and has all its chunks, or else nil.
func (e *Engine) whole(rec store.Record) *fmd.FMD {
	if e.offered(rec) && e.cfg.Store.Has(rec.FMD.Body.IDs...) {
		return rec.FMD
	}
	return nil
}

func (e *Engine) offered(rec store.Record) bool {
	f := rec.FMD
	return rec.Serves > 0 && e.cfg.Uploads() && e.fresh(rec) && !e.unchecked(rec) && (!f.Signed() || e.Site().HasKey(f.Signer))
}

// Serve answers another peer's request for chunks, by calling send with the object's FMD and
// each chunk's index and bytes, which it must not keep. Its error is send's, or a [wire.Refusal].
func (e *Engine) Serve(reader wire.PeerID, m *wire.RequestChunk, send func(f *fmd.FMD, i int, data []byte) error) error {
	if len(m.IDs) == 0 || len(m.IDs) > wire.MaxRun {
		return &wire.Refusal{Code: wire.Invalid}
	}
	rec, ok := e.cfg.Store.Get(m.Key)
	if !ok || !e.cfg.Uploads() {
		return &wire.Refusal{Code: wire.Unknown}
	}
	ids := rec.FMD.Body.IDs
	if m.First > len(ids)-len(m.IDs) || !slices.Equal(ids[m.First:][:len(m.IDs)], m.IDs) ||
		!e.cfg.Store.Has(m.IDs...) || !e.admit(reader, rec, len(m.IDs)) {
		return &wire.Refusal{Code: wire.Unknown}
	}
	// Only a short body that is asked for again is worth keeping in memory.
	var buffer []byte
	if rec.FMD.Body.Length > wire.MaxHandover || !e.served.Has(m.Key) {
		buffer = wire.Room()
		defer wire.Recycle(buffer)
	}
	e.served.Put(m.Key, struct{}{}, time.Minute)
	for i, id := range m.IDs {
		data, err := e.cfg.Store.Skim(id, buffer)
		if err != nil {
			e.cfg.Warn(err)
			return &wire.Refusal{Code: wire.Failed}
		}
		if err := send(rec.FMD, m.First+i, data); err != nil {
			return err
		}
	}
	return nil
}

// admit charges n chunks to a reader's ticket, and spends a serve on a new
// ticket if it must.
func (e *Engine) admit(reader wire.PeerID, rec store.Record, n int) bool {
	e.admitting.Lock()
	defer e.admitting.Unlock()
	f := rec.FMD
	t := ticket{reader, f.Key, f.Made.UnixMilli()}
	left, _ := e.tickets.Get(t)
	if left < n {
		if !e.offered(rec) || !e.cfg.SiteRun && !e.spendServe(f) {
			return false
		}
		left += len(f.Body.IDs)
		e.cfg.Store.Used(f.Key)
	}
	e.tickets.Put(t, left-n, ticketLifetime)
	return true
}

func (e *Engine) spendServe(f *fmd.FMD) (spent bool) {
	var last bool
	err := e.cfg.Store.Update(f.Key, func(rec *store.Record) bool {
		if spent = rec.FMD != nil && e.offered(*rec); spent {
			rec.Serves--
			last = rec.Serves == 0
		}
		return spent
	})
	if err != nil {
		e.cfg.Warn(err)
		return false
	}
	if last {
		e.tasks.Go(func(ctx context.Context) { e.throttle(func() { e.cfg.Directory.Withdraw(ctx, f) }) })
	}
	return spent
}

// Keep checks and stores a chunk that another peer hands over, or without its data,
// the new FMD of one that is here. Its error is a [wire.Refusal].
func (e *Engine) Keep(m *wire.HandoverChunk) error {
	f := m.FMD
	if !e.Sound(f) || !f.Signed() && !e.Site().TrustsMembers() || f.Body.Length > wire.MaxHandover ||
		m.Index >= len(f.Body.IDs) || len(m.Data) > 0 && f.Body.Verify(m.Index, m.Data) != nil {
		return &wire.Refusal{Code: wire.Invalid}
	}
	if len(m.Data) == 0 && !e.cfg.Store.Has(f.Body.IDs[m.Index]) {
		return &wire.Refusal{Code: wire.Unknown}
	}
	if f.Body.Length > e.cfg.Store.MaxLength() {
		return &wire.Refusal{Code: wire.Busy}
	}
	if !e.adopt(f, min(max(m.Serves, 1), e.Site().MostServes())) {
		return &wire.Refusal{Code: wire.Outdated}
	}
	if len(m.Data) == 0 {
		return nil
	}
	hold := e.cfg.Store.Hold()
	defer hold.Release()
	if err := hold.Add(f.Body.IDs[m.Index], m.Data); err != nil {
		e.cfg.Warn(err)
		return &wire.Refusal{Code: wire.Failed}
	}
	return nil
}
