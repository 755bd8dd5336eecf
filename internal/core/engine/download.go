package engine

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// parallel is how many runs of chunks are on their way at once.
	parallel = 4
	// lookahead bounds the chunks asked for but not yet read, and so a
	// download's memory: 2.5 MB.
	lookahead = parallel * wire.MaxRun
	// headChunks must be in hand before the caller is answered.
	headChunks = 8
)

var (
	errLate     = errors.New("the holders are late")
	errNoHolder = errors.New("no holder has the chunk")
)

// A download yields a range of an object's chunks in order, each verified. It
// takes them from the store, else from holders, and from the origin if those
// fail once the caller has been answered. Only Close may be called concurrently.
type download struct {
	e       *Engine
	query   *policy.Query
	fmd     *fmd.FMD
	inline  []byte
	holders holderSet
	hold    *store.Hold
	replica bool
	keeps   bool // whether the body fits the store

	ctx      context.Context
	cancel   context.CancelFunc
	runs     context.Context // ends when the origin takes over
	stopRuns context.CancelFunc
	answered atomic.Bool

	from, to int64 // the bytes that the caller wants
	// gathered says where each chunk came from, if all were collected beforehand.
	gathered []policy.Source

	next, end int
	// window has a slot for each chunk from next on that has been seen to. A
	// nil one is in the store, or on its way there; a closed one has failed.
	window []chan Piece
	head   []Piece   // pulled, and not yet read
	lent   []byte    // the room of the chunk that the caller is reading
	origin io.Reader // the body from next on, once the origin has taken over
	done   func()
}

func (e *Engine) newDownload(ctx context.Context, q *policy.Query, f *fmd.FMD, l *wire.Listing) *download {
	d := &download{
		e: e, query: q, fmd: f, holders: holderSet{prefers: e.cfg.Holders.Prefers, slow: e.slow.Has},
		hold:  e.cfg.Store.Hold(f.Body.IDs...),
		keeps: f.Body.Length <= e.cfg.Store.MaxLength(),
	}
	d.ctx, d.cancel = e.bind(ctx)
	d.runs, d.stopRuns = context.WithCancel(d.ctx)
	context.AfterFunc(d.ctx, d.close)
	if l != nil {
		d.inline = l.Body
		d.holders.add(l.Holders)
	}
	return d
}

// Close implements [io.Closer].
func (d *download) Close() error {
	d.close()
	return nil
}

func (d *download) close() {
	d.cancel()
	d.hold.Release()
}

func (d *download) seek(first, end int) { d.next, d.end, d.window = first, end, nil }

// open starts on the bytes [from, to), and waits for the first few chunks.
func (d *download) open(from, to int64, deadline time.Time) error {
	d.from, d.to = from, to
	d.seek(int(from/chunk.Size), chunk.Count(to))
	for before := d.e.arrivals.Load(); d.next < d.end && len(d.head) < headChunks; {
		piece, err := d.pull(deadline)
		// If chunks are pouring in for other requests, it is this peer's own link that is
		// full, and starting again at the origin would only add to that.
		if errors.Is(err, errLate) && len(d.head) > 0 && d.e.arrivals.Load()-before >= 2*headChunks {
			break
		}
		if err != nil {
			return err
		}
		d.head = append(d.head, piece)
	}
	d.answered.Store(true)
	return nil
}

// source names the swarm's part in a download that has just been opened. If no
// other browser gave a chunk, a node gave at least the FMD.
func (d *download) source() policy.Source {
	if slices.ContainsFunc(d.head, func(p Piece) bool { return p.Source == policy.FromPeer }) {
		return policy.FromPeer
	}
	return policy.FromNode
}

// whenDone has f called when the last chunk has arrived.
func (d *download) whenDone(f func()) {
	if d.done = f; d.next >= d.end {
		f()
	}
}

// chunk returns the i-th chunk, which is the next, to the caller, who is done with the last.
func (d *download) chunk(i int) ([]byte, error) {
	wire.Recycle(d.lent)
	piece, err := d.take()
	if d.lent = piece.room; err != nil {
		return nil, err
	}
	start := int64(i) * chunk.Size
	d.e.cfg.Count(piece.Source, min(start+chunk.Size, d.to)-max(start, d.from))
	return piece.Data, nil
}

func (d *download) take() (piece Piece, err error) {
	if len(d.head) > 0 {
		piece, d.head = d.head[0], d.head[1:]
		return piece, nil
	}
	if d.origin == nil {
		piece, err = d.pull(time.Now().Add(margin(d.e.Site().Wait)))
		if err != nil && d.ctx.Err() == nil {
			err = d.resume()
		}
	}
	if d.origin != nil {
		piece.Source = policy.FromOrigin
		piece.Data, err = d.pullOrigin()
	}
	if err == nil && d.next == d.end && d.done != nil {
		d.done()
	}
	return piece, err
}

// pull returns the next chunk from the store or a holder.
func (d *download) pull(deadline time.Time) (Piece, error) {
	if err := d.ctx.Err(); err != nil {
		return Piece{}, err
	}
	if len(d.inline) > 0 {
		d.keep(0, d.inline)
		d.next++
		return Piece{Data: d.inline, Source: policy.FromNode}, nil
	}
	d.schedule()
	slot, id := d.window[0], d.fmd.Body.IDs[d.next]
	for {
		var claimed <-chan struct{}
		if slot == nil {
			claimed = d.e.claims.pending(id)
			if piece, err := d.e.stored(id, d.fmd.Body.Length); err == nil && len(piece.Data) == d.fmd.Body.Len(d.next) {
				return d.advance(piece), nil
			}
			if claimed == nil {
				slot = d.startRun(d.next, []func(){func() {}})[0]
			}
		}
		select {
		case <-claimed:
		case piece, ok := <-slot:
			if !ok {
				return Piece{}, errNoHolder
			}
			return d.advance(piece), nil
		case <-time.After(time.Until(deadline)):
			return Piece{}, errLate
		case <-d.ctx.Done():
			return Piece{}, d.ctx.Err()
		}
	}
}

func (d *download) advance(piece Piece) Piece {
	if d.next < len(d.gathered) {
		piece.Source = d.gathered[d.next]
	}
	d.next, d.window = d.next+1, d.window[1:]
	return piece
}

// schedule fills the window, and starts a run for each stretch of missing chunks.
// A body is cut into runs so that several holders each give a part, if the part is
// worth a connection. A browser's costs more, and may not open.
func (d *download) schedule() {
	shortest := 4
	if d.query.Browser != nil {
		shortest = headChunks
	}
	ways := min(max(len(d.holders.known()), 1), parallel)
	length := min(max((len(d.fmd.Body.IDs)+ways-1)/ways, shortest), wire.MaxRun)
	for len(d.window)+length <= lookahead && d.next+len(d.window) < d.end {
		first := d.next + len(d.window)
		var claims []func()
		for _, id := range d.fmd.Body.IDs[first:min(first+length, d.end)] {
			release := d.claim(id)
			if release == nil {
				break
			}
			claims = append(claims, release)
		}
		if claims == nil {
			d.window = append(d.window, nil)
		} else {
			d.window = append(d.window, d.startRun(first, claims)...)
		}
	}
}

// claim returns nil if a chunk is in the store, or another run will put it there.
func (d *download) claim(id chunk.ID) (release func()) {
	if release = func() {}; d.keeps {
		release = d.e.claims.claim(id)
	}
	if release != nil && d.e.cfg.Store.Has(id) {
		release()
		return nil
	}
	return release
}

// keep stores a verified chunk. If that fails the copy stays partial, and the
// caller is served all the same.
func (d *download) keep(i int, data []byte) {
	if !d.keeps {
		return
	}
	if err := d.hold.Add(d.fmd.Body.IDs[i], data); err != nil && d.ctx.Err() == nil {
		d.e.cfg.Warn(err)
	}
}
