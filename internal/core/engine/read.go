package engine

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxListings bounds the listings that one request tries.
const maxListings = 6

// fromSwarm answers from other peers. If it cannot, r may have the key's lease.
func (e *Engine) fromSwarm(ctx context.Context, r *request) (Answer, bool) {
	want := &wire.Want{Key: r.Key, Unsigned: r.Route.Members || r.Pinned(200), Route: r.Route.ID}
	if r.Route.Members && !r.Route.Reshare {
		want.Serves = r.Route.Serves
	}
	for range maxListings {
		if r.alone || ctx.Err() != nil || !time.Now().Before(r.limit) {
			break
		}
		l, arbiters := e.find(ctx, r, want)
		if want.Route = 0; l.FMD == nil && r.Whole() { // A request is demand only once.
			l = e.queue(ctx, r, want, arbiters)
		}
		if l.FMD == nil {
			break
		}
		if answer, ok := e.read(ctx, r, store.Record{FMD: l.FMD}, &l); ok {
			return answer, true
		}
		want.Exclude(l)
	}
	return Answer{}, false
}

// find walks the DHT, and returns a listing or else the key's arbiters.
func (e *Engine) find(ctx context.Context, r *request, want *wire.Want) (found wire.Listing, arbiters []wire.Contact) {
	ctx, cancel := context.WithDeadline(ctx, r.deadline())
	defer cancel()
	arbiters, err := e.cfg.Directory.Find(ctx, want, func(l wire.Listing) bool {
		if e.accepts(r, l) {
			found = l
		}
		return found.FMD != nil
	})
	switch {
	case err == nil || r.miss != policy.NotFound:
	case errors.Is(err, ErrAlone):
		r.miss = policy.NoPeers
	default:
		r.miss = policy.Timeout
	}
	return found, arbiters
}

// read answers with the response that rec describes: from the swarm by way of a
// listing, or if that is nil, from the store alone. It answers only once the
// start of the body is in hand, as until then the origin can still take over
// unnoticed.
func (e *Engine) read(ctx context.Context, r *request, rec store.Record, l *wire.Listing) (Answer, bool) {
	f, header := rec.FMD, e.header(r.Query, rec)
	if !r.Selects(f.Header) {
		return pass(policy.Vary), true
	}
	vouched := e.vouched(r.Query, rec)
	if reason := r.Browser.Objects(f.Status, header); reason != "" && vouched {
		return pass(reason), true
	}
	now := e.now(rec)
	view := r.View(f, header, now)
	if l == nil && !e.cfg.Store.Has(f.Body.IDs[view.From/chunk.Size:chunk.Count(view.To)]...) {
		return Answer{}, false
	}

	if l == nil {
		e.used(rec)
	}
	outcome := policy.Outcome{Source: policy.FromLocal, Stale: max(now.Sub(f.Expires), 0)}
	if l == nil && vouched && r.Pin == nil && view.To-view.From <= headChunks*chunk.Size {
		body := e.short(f, view)
		return Answer{outcome, &Response{view.Status, view.Header, body}}, body != nil
	}

	d := e.newDownload(ctx, r.Query, f, l)
	var err error
	deadline := r.deadline()
	if !vouched || r.Pinned(view.Status) {
		err = e.checkPin(r, d, vouched)
		deadline = time.Now().Add(r.site.Wait) // It is all in the store by now.
	} else if l != nil && e.cfg.Borrows != nil && e.cfg.Borrows(f) {
		d.keeps = false
	}
	if err == nil {
		err = d.open(view.From, view.To, deadline)
	}
	if err != nil {
		d.close()
		r.miss = readFailure(err)
		return Answer{}, false
	}

	if l != nil {
		outcome.Source = d.source()
		e.becomeHolder(r, d)
	}
	body := readCloser{chunk.Join(view.From, view.To, d.chunk), d}
	return Answer{outcome, &Response{view.Status, view.Header, body}}, true
}

// short returns a view of a stored body, which it takes in hand all at once, or nil if
// a chunk proves damaged. Most hits are these, and they need nothing of a download.
func (e *Engine) short(f *fmd.FMD, view policy.View) *InHand {
	body := &InHand{Parts: make([][]byte, 0, chunk.Count(view.To-view.From)+1)}
	for at := view.From; at < view.To; at += chunk.Size - at%chunk.Size {
		i := int(at / chunk.Size)
		data, err := e.cfg.Store.Chunk(f.Body.IDs[i])
		if err != nil || len(data) != f.Body.Len(i) {
			return nil
		}
		data = data[at%chunk.Size:]
		body.Parts = append(body.Parts, data[:min(int64(len(data)), view.To-at)])
	}
	e.cfg.Count(policy.FromLocal, view.To-view.From)
	return body
}

// stored returns a chunk from the store. Those of a long body are not kept in memory.
func (e *Engine) stored(id chunk.ID, bodyLength int64) (piece Piece, err error) {
	if piece.Source = policy.FromLocal; bodyLength > wire.MaxHandover {
		piece.room = wire.Room()
	}
	piece.Data, err = e.cfg.Store.Skim(id, piece.room)
	return piece, err
}

// header returns the fields that a record is good for.
func (e *Engine) header(q *policy.Query, rec store.Record) policy.Header {
	switch {
	case rec.Own:
		return rec.Header
	case e.vouched(q, rec):
		return policy.Travelling(rec.FMD.Header)
	}
	return policy.Unvouched(rec.FMD.Header)
}

// checkPin collects the whole body before any of it is released. A body that
// nobody vouches for may be a ruse of any length, so it gets no extra time.
func (e *Engine) checkPin(r *request, d *download, vouched bool) error {
	deadline := r.deadline()
	d.seek(0, len(d.fmd.Body.IDs))
	_, err := io.Copy(io.Discard, r.Pin.Check(chunk.Join(0, d.fmd.Body.Length, func(int) ([]byte, error) {
		if vouched {
			deadline = time.Now().Add(r.site.Wait)
		}
		piece, err := d.pull(deadline)
		d.gathered = append(d.gathered, piece.Source)
		return piece.Data, err
	})))
	return err
}

func readFailure(err error) policy.Reason {
	switch {
	case errors.Is(err, policy.ErrIntegrity):
		return policy.PinMismatch
	case errors.Is(err, errLate):
		return policy.Timeout
	}
	return policy.HoldersFailed
}

// becomeHolder keeps what a download brings, and announces it once it is whole.
func (e *Engine) becomeHolder(r *request, d *download) {
	serves := 0
	if r.Route.Reshare {
		serves = r.Route.Serves
	}
	if d.keeps && e.adopt(d.fmd, serves) && serves > 0 {
		d.whenDone(func() {
			e.tasks.Go(func(ctx context.Context) { e.announce(ctx, r.Key, r.Route.Reshare) })
		})
	}
}
