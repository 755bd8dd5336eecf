package engine

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// A run gets consecutive chunks for a download. It asks one holder, and the next
// as soon as that one fails or falls silent; whoever delivers first wins.
type run struct {
	d      *download
	first  int
	slots  []chan Piece // a filled one is set to nil
	claims []func()

	arrived chan arrival
	ended   chan struct{}
	asking  int

	asked              []wire.PeerID
	refreshed, located bool
}

type arrival struct {
	index int
	piece Piece
}

// startRun returns a slot for each chunk, and ends its claim when it is filled.
func (d *download) startRun(first int, claims []func()) []chan Piece {
	slots := make([]chan Piece, len(claims))
	for i := range slots {
		slots[i] = make(chan Piece, 1)
	}
	r := &run{
		d: d, first: first, slots: slices.Clone(slots), claims: claims,
		arrived: make(chan arrival), ended: make(chan struct{}),
	}
	d.e.tasks.Go(func(context.Context) { r.collect() })
	return slots
}

func (r *run) collect() {
	ctx, cancel := context.WithCancel(r.d.runs)
	defer cancel()
	defer func() {
		for i, slot := range r.slots {
			if slot != nil {
				close(slot)
				r.claims[i]()
			}
		}
	}()
	patience := r.d.e.cfg.Site.Patience()
	silence := time.NewTimer(patience)
	defer silence.Stop()

	r.ask(ctx, preferredFirst)
	if r.d.query.Browser != nil {
		// A first data channel takes some six round trips to bring a byte.
		silence.Reset(patience * 8 / 5)
		if next, ok := r.d.holders.peek(r.asked); ok {
			r.d.e.cfg.Holders.Warm(next)
		}
	}
	for missing, silences := len(r.slots), 0; missing > 0 && r.asking > 0; {
		select {
		case a := <-r.arrived:
			if slot := &r.slots[a.index-r.first]; *slot != nil {
				*slot <- a.piece
				*slot = nil
				r.claims[a.index-r.first]()
				missing--
				silence.Reset(patience)
			}
		case <-r.ended:
			r.asking--
			r.ask(ctx, preferredFirst)
		case <-silence.C:
			r.d.holders.demote(r.asked)
			if silences++; silences > 1 {
				// A list of dead holders could use up the whole wait.
				r.locate(ctx)
				r.ask(ctx, lastResort)
			} else {
				r.askHolder(ctx, preferredOnly)
			}
			silence.Reset(patience)
		case <-ctx.Done():
			return
		}
	}
}

// ask starts on the best source that this run has not tried.
func (r *run) ask(ctx context.Context, how choice) {
	if r.askHolder(ctx, how) {
		return
	}
	// Until the caller is answered, looking for other holders is fromSwarm's job.
	if !r.refreshed && r.d.answered.Load() {
		r.refreshed = true
		r.try(ctx, func() { r.d.findHolders(ctx) })
		return
	}
	r.locate(ctx)
}

func (r *run) askHolder(ctx context.Context, how choice) bool {
	holder, ok := r.d.holders.pick(r.asked, how)
	if ok {
		r.asked = append(r.asked, holder.ID)
		first := r.first + slices.IndexFunc(r.slots, func(slot chan Piece) bool { return slot != nil })
		r.try(ctx, func() { r.fromHolder(ctx, holder, first) })
	}
	return ok
}

func (r *run) try(ctx context.Context, source func()) {
	r.asking++
	r.d.e.tasks.Go(func(context.Context) {
		source()
		select {
		case r.ended <- struct{}{}:
		case <-ctx.Done():
		}
	})
}

func (r *run) request(first, end int) *wire.RequestChunk {
	return &wire.RequestChunk{Key: r.d.fmd.Key, First: first, IDs: r.d.fmd.Body.IDs[first:end]}
}

func (r *run) fromHolder(ctx context.Context, holder wire.Contact, next int) {
	end := r.first + len(r.slots)
	err := r.d.e.cfg.Holders.Chunks(ctx, holder, r.request(next, end), func(piece Piece) error {
		if next == end {
			return errNoHolder
		}
		next++
		return r.deliver(ctx, next-1, piece)
	})
	if err != nil && ctx.Err() == nil {
		r.d.holders.drop(holder.ID)
	}
}

// locate looks the missing chunks up by CID, if they were ever handed over.
func (r *run) locate(ctx context.Context) {
	if r.located || !handsOver(r.d.query.Route, r.d.fmd) {
		return
	}
	r.located = true
	for i, slot := range r.slots {
		if index := r.first + i; slot != nil {
			r.try(ctx, func() {
				if data, err := r.d.e.cfg.Holders.Locate(ctx, r.request(index, index+1)); err == nil {
					_ = r.deliver(ctx, index, Piece{data, policy.FromNode}) // If it is refused, the slot stays empty.
				}
			})
		}
	}
}

func (r *run) deliver(ctx context.Context, index int, piece Piece) error {
	if err := r.d.fmd.Body.Verify(index, piece.Data); err != nil {
		return err
	}
	r.d.keep(index, piece.Data)
	select {
	case r.arrived <- arrival{index, piece}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// findHolders asks the directory who else has the same body by now.
func (d *download) findHolders(ctx context.Context) {
	want := &wire.Want{Key: d.fmd.Key, Unsigned: !d.fmd.Signed()}
	want.Exclude(wire.Listing{FMD: d.fmd, Holders: d.holders.known()})
	_, _ = d.e.cfg.Directory.Find(ctx, want, func(l wire.Listing) bool { // Finding none is routine.
		return l.FMD != nil && l.FMD.Body.Equal(d.fmd.Body) && d.holders.add(l.Holders)
	})
}
