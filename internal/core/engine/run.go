package engine

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A run gets consecutive chunks for a download. It asks one holder, and the next
// as soon as that one fails or falls silent; whoever delivers first wins.
type run struct {
	d      *download
	first  int
	slots  []chan Piece // a filled one is set to nil
	claims []func()

	arrived chan arrival
	ended   chan bool // whether another source is called for
	asking  int

	asked              []wire.PeerID
	refreshed, located bool

	began, since time.Time // the run, and the last try for a holder
	got          int       // chunks since then
}

type arrival struct {
	index  int
	piece  Piece
	holder wire.PeerID // empty if it was found by CID
}

// startRun returns a slot for each chunk, and ends its claim when it is filled.
func (d *download) startRun(first int, claims []func()) []chan Piece {
	slots := make([]chan Piece, len(claims))
	for i := range slots {
		slots[i] = make(chan Piece, 1)
	}
	r := &run{
		d: d, first: first, slots: slices.Clone(slots), claims: claims, began: time.Now(),
		arrived: make(chan arrival), ended: make(chan bool),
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
	patience := r.d.e.Site().Patience()
	silence := time.NewTimer(patience)
	defer silence.Stop()

	first := preferredFirst
	if r.d.query.Waited > patience && !r.d.answered.Load() {
		first = lastResort // The wait for a browser's engine has left no time for a channel.
	}
	r.ask(ctx, first)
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
				r.pace(ctx, a.holder, missing)
			}
		case next := <-r.ended:
			if r.asking--; next || r.asking == 0 {
				r.ask(ctx, preferredFirst)
			}
		case <-silence.C:
			r.d.holders.demote(r.asked)
			if silences++; silences > 1 {
				// A list of dead holders could use up the whole wait.
				r.locate(ctx)
				r.ask(ctx, lastResort)
			} else {
				r.askHolder(ctx, preferredOnly)
			}
			// So could a list that was made up. For a browser one silence is routine.
			if (silences > 1 || r.d.query.Browser == nil) && r.d.holders.due(r.d.e.Site().Wait) {
				r.try(ctx, func() bool { return r.d.findHolders(ctx) })
			}
			silence.Reset(patience)
		case <-ctx.Done():
			return
		}
	}
}

// pace acts on how fast a holder has just delivered.
func (r *run) pace(ctx context.Context, holder wire.PeerID, missing int) {
	rank := slices.Index(r.asked, holder)
	r.got++
	switch took := time.Since(r.since); {
	case missing == 0:
		r.d.holders.timed(time.Since(r.began) / time.Duration(len(r.slots)))
		// A browser's first channel to a holder is slow, and the next use of it is not.
		if rank > 0 && r.d.query.Browser == nil {
			r.d.blame(r.asked[:rank])
		}
	case rank >= 0 && r.d.holders.lags(took-r.d.e.Site().Patience(), r.got):
		// A holder can send just often enough never to count as silent.
		r.d.blame(r.asked[rank:][:1])
		r.askHolder(ctx, preferredOnly)
	}
}

// blame puts holders last, in this download and for a while in others.
func (d *download) blame(holders []wire.PeerID) {
	d.holders.demote(holders)
	for _, id := range holders {
		d.e.slow.Put(id, struct{}{}, time.Minute)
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
		r.try(ctx, func() bool { return r.d.findHolders(ctx) })
		return
	}
	r.locate(ctx)
}

func (r *run) askHolder(ctx context.Context, how choice) bool {
	r.since, r.got = time.Now(), 0
	holder, ok := r.d.holders.pick(r.asked, how)
	if ok {
		r.asked = append(r.asked, holder.ID)
		first := r.first + slices.IndexFunc(r.slots, func(slot chan Piece) bool { return slot != nil })
		r.try(ctx, func() bool { r.fromHolder(ctx, holder, first); return true })
	}
	return ok
}

func (r *run) try(ctx context.Context, source func() (next bool)) {
	r.asking++
	r.d.e.tasks.Go(func(context.Context) {
		select {
		case r.ended <- source():
		case <-ctx.Done():
		}
	})
}

func (r *run) request(first, end int) *wire.RequestChunk {
	return &wire.RequestChunk{Key: r.d.fmd.Key, First: first, IDs: r.d.fmd.Body.IDs[first:end], Replica: r.d.replica}
}

func (r *run) fromHolder(ctx context.Context, holder wire.Contact, next int) {
	end := r.first + len(r.slots)
	err := r.d.e.cfg.Holders.Chunks(ctx, holder, r.request(next, end), func(piece Piece) error {
		if next == end {
			return errNoHolder
		}
		next++
		return r.deliver(ctx, arrival{next - 1, piece, holder.ID})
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
			r.try(ctx, func() bool {
				m := r.request(index, index+1)
				m.Route = r.d.query.Route.SetID()
				if data, err := r.d.e.cfg.Holders.Locate(ctx, m); err == nil {
					_ = r.deliver(ctx, arrival{index: index, piece: Piece{Data: data, Source: policy.FromNode}}) // If it is refused, the slot stays empty.
				}
				return true
			})
		}
	}
}

func (r *run) deliver(ctx context.Context, a arrival) error {
	if err := r.d.fmd.Body.Verify(a.index, a.piece.Data); err != nil {
		return err
	}
	r.d.e.arrivals.Add(1)
	if r.d.keep(a.index, a.piece.Data); !r.d.keeps || r.d.e.cfg.Store.Copies() {
		a.piece.room = a.piece.Data
	}
	select {
	case r.arrived <- a:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// findHolders asks the directory who else has the same body by now.
func (d *download) findHolders(ctx context.Context) (found bool) {
	want := &wire.Want{Key: d.fmd.Key, Unsigned: !d.fmd.Signed()}
	want.Exclude(wire.Listing{FMD: d.fmd, Holders: d.holders.known()})
	_, _ = d.e.cfg.Directory.Find(ctx, want, func(l wire.Listing) bool { // Finding none is routine.
		found = l.FMD != nil && l.FMD.Body.Equal(d.fmd.Body) && d.holders.add(l.Holders)
		return found
	})
	return found
}
