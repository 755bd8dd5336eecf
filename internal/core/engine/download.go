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
	// minRun is the fewest chunks that are worth asking another holder for.
	minRun = 4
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
	*downloader
	query   *policy.Query
	fmd     *fmd.FMD
	inline  []byte // the whole body, if it came with the listing
	holders holderSet
	hold    *store.Hold
	replica bool
	keeps   bool // whether the body goes into the store
	onDone  func()

	ctx      context.Context
	cancel   context.CancelFunc
	runs     context.Context // ends when the origin takes over
	stopRuns context.CancelFunc
	answered atomic.Bool

	from, to int64 // the bytes that the caller wants
	// gathered says where each chunk came from, if all were collected beforehand.
	gathered []policy.Source

	next, end int     // the chunks that are yet to be pulled
	window    []slot  // for those from next on that have been scheduled
	head      []Piece // pulled, and not yet read
	lent      []byte  // the buffer of the chunk that the caller is reading

	// Once resumed is set, origin has the body from next on.
	resumed bool
	origin  io.Reader
}

// A slot is a chunk's place in the window.
type slot struct {
	// If requested is set, a run sends the chunk on piece, or closes that if it fails. Otherwise
	// the chunk is in the store, or on its way there.
	requested bool
	piece     chan Piece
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

// openView is open for a request's view of the body, after the check of any pin. If it fails,
// the download is closed.
func (d *download) openView(r request, view policy.View, vouched bool) error {
	deadline := r.stepDeadline()
	if needsPinCheck(r.Query, view.Status, vouched) {
		if err := d.checkPin(r, vouched); err != nil {
			d.close()
			return err
		}
		deadline = time.Now().Add(r.site.Wait) // It is all in the store by now.
	}
	if err := d.open(view.From, view.To, deadline); err != nil {
		d.close()
		return err
	}
	return nil
}

// readFailure returns the reason for an error of openView's.
func readFailure(err error) policy.Reason {
	switch {
	case errors.Is(err, policy.ErrIntegrity):
		return policy.PinMismatch
	case errors.Is(err, errLate):
		return policy.Timeout
	}
	return policy.HoldersFailed
}

// checkPin collects the whole body before any of it is released. A body that
// nobody vouches for may be a ruse of any length, so it gets no extra time.
func (d *download) checkPin(r request, vouched bool) error {
	deadline := r.stepDeadline()
	d.seek(0, len(d.fmd.Body.IDs))
	whole := chunk.Join(0, d.fmd.Body.Length, func(int) ([]byte, error) {
		if vouched {
			deadline = time.Now().Add(r.site.Wait)
		}
		piece, err := d.pull(deadline)
		d.gathered = append(d.gathered, piece.Source)
		return piece.Data, err
	})
	_, err := io.Copy(io.Discard, r.Pin.Check(whole))
	return err
}

// open starts on the bytes [from, to), and waits for the first few chunks.
func (d *download) open(from, to int64, deadline time.Time) error {
	d.from, d.to = from, to
	d.seek(int(from/chunk.Size), chunk.Count(to))
	before := d.arrivals.Load()
	for d.next < d.end && len(d.head) < headChunks {
		piece, err := d.pull(deadline)
		// If chunks are pouring in for other requests, it is this peer's own link that is
		// full, and starting again at the origin would only add to that.
		linkIsFull := d.arrivals.Load()-before >= 2*headChunks
		if errors.Is(err, errLate) && len(d.head) > 0 && linkIsFull {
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

// body returns the bytes that the download was opened on. Closing it ends the download.
func (d *download) body() io.ReadCloser {
	return readCloser{Reader: chunk.Join(d.from, d.to, d.chunk), Closer: d}
}

// source names the swarm's part in a download that has just been opened. If no
// browser gave a chunk, a node gave at least the FMD.
func (d *download) source() policy.Source {
	if slices.ContainsFunc(d.head, func(p Piece) bool { return p.Source == policy.FromPeer }) {
		return policy.FromPeer
	}
	return policy.FromNode
}

// whenDone has f called when the last chunk has arrived.
func (d *download) whenDone(f func()) {
	d.onDone = f
	if d.next >= d.end {
		f()
	}
}

// chunk returns the i-th chunk, which is the next, to the caller, who is done with the last.
func (d *download) chunk(i int) ([]byte, error) {
	wire.Recycle(d.lent)
	piece, err := d.take()
	d.lent = piece.buffer
	if err != nil {
		return nil, err
	}
	start := int64(i) * chunk.Size
	d.cfg.Count(piece.Source, min(start+chunk.Size, d.to)-max(start, d.from))
	return piece.Data, nil
}

// take returns the caller's next chunk.
func (d *download) take() (Piece, error) {
	if len(d.head) > 0 {
		piece := d.head[0]
		d.head = d.head[1:]
		return piece, nil
	}
	piece, err := d.pullOrResume()
	if err == nil && d.next == d.end {
		d.onDone()
	}
	return piece, err
}

// pullOrResume returns the next chunk, and turns to the origin for good if the holders fail.
func (d *download) pullOrResume() (Piece, error) {
	if d.resumed {
		return d.pullOrigin()
	}
	piece, err := d.pull(time.Now().Add(lessMargin(d.site().Wait)))
	if err == nil || d.ctx.Err() != nil {
		return piece, err
	}
	if err := d.resume(); err != nil {
		return Piece{}, err
	}
	return d.pullOrigin()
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
	next, id := d.window[0], d.fmd.Body.IDs[d.next]
	for !next.requested {
		released, claimed := d.claims.pending(id)
		piece, err := d.storedPiece(id, wire.IsLarge(d.fmd))
		switch {
		case err == nil && len(piece.Data) == d.fmd.Body.Len(d.next):
			return d.advance(piece), nil
		case claimed:
			if _, _, err := receive(d.ctx, released, deadline); err != nil {
				return Piece{}, err
			}
		default: // It is damaged, or the download that had claimed it failed.
			next = d.startRun(d.next, []func(){unclaimed})[0]
		}
	}
	piece, ok, err := receive(d.ctx, next.piece, deadline)
	if err != nil {
		return Piece{}, err
	}
	if !ok {
		return Piece{}, errNoHolder
	}
	return d.advance(piece), nil
}

// receive is a receive from a channel that fails with errLate at a deadline.
func receive[T any](ctx context.Context, c <-chan T, deadline time.Time) (value T, ok bool, err error) {
	select {
	case value, ok = <-c:
	case <-time.After(time.Until(deadline)):
		err = errLate
	case <-ctx.Done():
		err = ctx.Err()
	}
	return value, ok, err
}

func (d *download) advance(piece Piece) Piece {
	if d.next < len(d.gathered) {
		piece.Source = d.gathered[d.next]
	}
	d.next++
	d.window = d.window[1:]
	return piece
}

// schedule fills the window, and starts a run for each stretch of missing chunks.
func (d *download) schedule() {
	length := d.runLength()
	for len(d.window)+length <= lookahead && d.next+len(d.window) < d.end {
		first := d.next + len(d.window)
		var releases []func()
		for _, id := range d.fmd.Body.IDs[first:min(first+length, d.end)] {
			release, ok := d.claim(id)
			if !ok {
				break
			}
			releases = append(releases, release)
		}
		if len(releases) == 0 {
			d.window = append(d.window, slot{requested: false})
		} else {
			d.window = append(d.window, d.startRun(first, releases)...)
		}
	}
}

// runLength cuts a body into runs so that several holders each give a part, if the part is
// worth a connection.
func (d *download) runLength() int {
	ways := min(max(len(d.holders.known()), 1), parallel)
	share := (len(d.fmd.Body.IDs) + ways - 1) / ways
	return min(max(share, minRun, d.cfg.DialCost.MinRun), wire.MaxRun)
}

// claim reports false if a chunk is in the store, or another run will put it there.
func (d *download) claim(id chunk.ID) (release func(), ok bool) {
	release = unclaimed
	if d.keeps {
		release, ok = d.claims.claim(id)
		if !ok {
			return nil, false
		}
	}
	if d.cfg.Store.Has(id) {
		release()
		return nil, false
	}
	return release, true
}

// keep stores a verified chunk. If that fails the copy stays partial, and the
// caller is served all the same.
func (d *download) keep(i int, data []byte) {
	if !d.keeps {
		return
	}
	if err := d.hold.Add(d.fmd.Body.IDs[i], data); err != nil && d.ctx.Err() == nil {
		d.cfg.Warn(err)
	}
}
