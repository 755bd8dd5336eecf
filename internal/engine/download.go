package engine

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/store"
	"github.com/crowdcache/crowdcache/internal/wire"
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
	keeps   bool // whether the body fits the store

	ctx      context.Context
	cancel   context.CancelFunc
	runs     context.Context // ends when the origin takes over
	stopRuns context.CancelFunc
	answered atomic.Bool

	next, end int
	// window has a slot for each chunk from next on that has been seen to. A
	// nil one is in the store; a closed one has failed.
	window []chan []byte
	head   [][]byte  // pulled, and not yet read
	origin io.Reader // the body from next on, once the origin has taken over
	done   func()
}

func (e *Engine) newDownload(ctx context.Context, q *policy.Query, f *fmd.FMD, l *wire.Listing) *download {
	d := &download{
		e: e, query: q, fmd: f,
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

// open starts on the chunks [first, end), and waits for the first few.
func (d *download) open(first, end int, deadline time.Time) error {
	d.seek(first, end)
	for d.next < end && len(d.head) < headChunks {
		data, err := d.pull(deadline)
		if err != nil {
			return err
		}
		d.head = append(d.head, data)
	}
	d.answered.Store(true)
	return nil
}

// whenDone has f called when the last chunk has arrived.
func (d *download) whenDone(f func()) {
	if d.done = f; d.next >= d.end {
		f()
	}
}

// chunk returns the next chunk to the caller, who has been answered.
func (d *download) chunk(int) (data []byte, err error) {
	if len(d.head) > 0 {
		data, d.head = d.head[0], d.head[1:]
		return data, nil
	}
	if d.origin == nil {
		data, err = d.pull(time.Now().Add(margin(d.e.cfg.Site.Wait)))
		if err != nil && d.ctx.Err() == nil {
			err = d.resume()
		}
	}
	if d.origin != nil {
		data, err = d.pullOrigin()
	}
	if err == nil && d.next == d.end && d.done != nil {
		d.done()
	}
	return data, err
}

// pull returns the next chunk from the store or a holder.
func (d *download) pull(deadline time.Time) ([]byte, error) {
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	if len(d.inline) > 0 {
		d.keep(0, d.inline)
		d.next++
		return d.inline, nil
	}
	d.schedule()
	slot := d.window[0]
	if slot == nil {
		data, err := d.e.cfg.Store.Chunk(d.fmd.Body.IDs[d.next])
		if err == nil && len(data) == d.fmd.Body.Len(d.next) {
			return d.advance(data), nil
		}
		slot = d.startRun(d.next, 1)[0]
	}
	select {
	case data, ok := <-slot:
		if !ok {
			return nil, errNoHolder
		}
		return d.advance(data), nil
	case <-time.After(time.Until(deadline)):
		return nil, errLate
	case <-d.ctx.Done():
		return nil, d.ctx.Err()
	}
}

func (d *download) advance(data []byte) []byte {
	d.next, d.window = d.next+1, d.window[1:]
	return data
}

// schedule fills the window, and starts a run for each stretch of missing chunks.
// A short body is cut into runs so that several holders each give a part.
func (d *download) schedule() {
	ways := min(max(len(d.holders.known()), 1), parallel)
	length := min((len(d.fmd.Body.IDs)+ways-1)/ways, wire.MaxRun)
	for len(d.window)+length <= lookahead && d.next+len(d.window) < d.end {
		first, n := d.next+len(d.window), 0
		for n < length && first+n < d.end && !d.e.cfg.Store.Has(d.fmd.Body.IDs[first+n]) {
			n++
		}
		if n == 0 {
			d.window = append(d.window, nil)
		} else {
			d.window = append(d.window, d.startRun(first, n)...)
		}
	}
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
