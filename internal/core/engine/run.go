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
//
// Its state is the collect goroutine's. The sources report to that through the two channels.
type run struct {
	d       *download
	first   int
	chunks  []runChunk
	missing int

	arrived chan arrival
	ended   chan bool // whether another source is called for
	asking  int       // sources that have not ended

	asked           []wire.PeerID
	walked, located bool // whether it has looked for more holders, and for the chunks by CID
	silences        int

	began, since time.Time // the run, and the last try for a holder
	got          int       // chunks since then
}

type runChunk struct {
	piece   chan Piece
	release func() // ends the claim on it
	arrived bool
}

type arrival struct {
	index  int
	piece  Piece
	holder wire.PeerID // empty if it was found by CID
}

// startRun returns a slot for each chunk, and releases its claim when it is filled.
func (d *download) startRun(first int, releases []func()) []slot {
	r := &run{
		d:       d,
		first:   first,
		chunks:  make([]runChunk, len(releases)),
		missing: len(releases),
		arrived: make(chan arrival),
		ended:   make(chan bool),
		began:   time.Now(),
	}
	slots := make([]slot, len(releases))
	for i, release := range releases {
		slots[i] = slot{requested: true, piece: make(chan Piece, 1)}
		r.chunks[i] = runChunk{piece: slots[i].piece, release: release}
	}
	d.tasks.Go(func(context.Context) { r.collect() })
	return slots
}

func (r *run) collect() {
	ctx, cancel := context.WithCancel(r.d.runs)
	defer cancel()
	defer r.failMissing()
	hedgeDelay := r.d.site().HedgeDelay()
	silence := time.NewTimer(hedgeDelay + r.d.cfg.DialCost.Time)
	defer silence.Stop()

	r.ask(ctx, preferredFirst)
	for r.missing > 0 && r.asking > 0 {
		select {
		case a := <-r.arrived:
			if isNew := r.fill(a); isNew {
				silence.Reset(hedgeDelay)
				r.pace(ctx, a.holder)
			}
		case next := <-r.ended:
			r.asking--
			if next || r.asking == 0 {
				r.ask(ctx, preferredFirst)
			}
		case <-silence.C:
			r.hedge(ctx)
			silence.Reset(hedgeDelay)
		case <-ctx.Done():
			return
		}
	}
}

// fill gives the download a chunk, and reports false if another source was sooner.
func (r *run) fill(a arrival) bool {
	c := &r.chunks[a.index-r.first]
	if c.arrived {
		return false
	}
	c.piece <- a.piece
	c.arrived = true
	c.release()
	r.missing--
	return true
}

func (r *run) failMissing() {
	for _, c := range r.chunks {
		if !c.arrived {
			close(c.piece)
			c.release()
		}
	}
}

// hedge asks more sources, as those that were asked have fallen silent.
func (r *run) hedge(ctx context.Context) {
	r.d.holders.demote(r.asked)
	r.silences++
	if r.silences == 1 {
		r.askHolder(ctx, preferredOnly)
		if r.dialsSlowly() { // Then one silence is routine.
			return
		}
	} else {
		// A list of dead holders could use up the whole wait.
		r.locate(ctx)
		r.ask(ctx, lastResort)
	}
	// So could a list that was made up.
	if due := r.d.holders.beginSearch(r.d.site().Wait); due {
		r.try(ctx, func() bool { return r.d.findHolders(ctx) })
	}
}

func (r *run) dialsSlowly() bool { return r.d.cfg.DialCost.Time > 0 }

// pace acts on how fast a holder has just delivered.
func (r *run) pace(ctx context.Context, holder wire.PeerID) {
	rank := slices.Index(r.asked, holder)
	r.got++
	switch {
	case r.missing == 0:
		r.d.holders.timed(time.Since(r.began) / time.Duration(len(r.chunks)))
		// A holder that was only slow to connect to will not be the next time.
		if rank > 0 && !r.dialsSlowly() {
			r.d.markSlow(r.asked[:rank]...)
		}
	case rank >= 0 && r.d.holders.lags(time.Since(r.since)-r.d.site().HedgeDelay(), r.got):
		// A holder can send just often enough never to count as silent.
		r.d.markSlow(holder)
		r.askHolder(ctx, preferredOnly)
	}
}

// markSlow puts holders last, in this download and for a while in others.
func (d *download) markSlow(holders ...wire.PeerID) {
	d.holders.demote(holders)
	for _, id := range holders {
		d.slow.Put(id, struct{}{}, time.Minute)
	}
}

// ask starts on the best source that this run has not tried.
func (r *run) ask(ctx context.Context, how choice) {
	if asked := r.askHolder(ctx, how); asked {
		return
	}
	// Until the caller is answered, looking for other holders is tryListings' job.
	if !r.walked && r.d.answered.Load() {
		r.walked = true
		r.try(ctx, func() bool { return r.d.findHolders(ctx) })
		return
	}
	r.locate(ctx)
}

// askHolder reports false if there is no holder left to ask.
func (r *run) askHolder(ctx context.Context, how choice) bool {
	r.since, r.got = time.Now(), 0
	holder, ok := r.d.holders.pick(r.asked, how)
	if !ok {
		return false
	}
	r.asked = append(r.asked, holder.ID)
	firstMissing := r.first + slices.IndexFunc(r.chunks, func(c runChunk) bool { return !c.arrived })
	r.try(ctx, func() bool {
		r.fromHolder(ctx, holder, firstMissing)
		return true
	})
	return true
}

// try runs a source, which reports whether another is called for after it.
func (r *run) try(ctx context.Context, source func() (next bool)) {
	r.asking++
	r.d.tasks.Go(func(context.Context) {
		next := source()
		select {
		case r.ended <- next:
		case <-ctx.Done():
		}
	})
}

func (r *run) request(first, end int) *wire.RequestChunk {
	f := r.d.fmd
	return &wire.RequestChunk{Key: f.Key, First: first, IDs: f.Body.IDs[first:end], Replica: r.d.replica}
}

func (r *run) fromHolder(ctx context.Context, holder wire.Contact, next int) {
	end := r.first + len(r.chunks)
	err := r.d.cfg.Holders.Chunks(ctx, holder, r.request(next, end), func(piece Piece) error {
		if next == end {
			return errNoHolder
		}
		a := arrival{index: next, piece: piece, holder: holder.ID}
		next++
		return r.deliver(ctx, a)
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
	for i, c := range r.chunks {
		if !c.arrived {
			r.try(ctx, func() bool {
				r.fromNodes(ctx, r.first+i)
				return true
			})
		}
	}
}

// fromNodes gets one chunk from the nodes nearest its CID. If it cannot, the chunk stays missing.
func (r *run) fromNodes(ctx context.Context, index int) {
	m := r.request(index, index+1)
	m.Route = r.d.query.Route.SetID()
	if data, err := r.d.cfg.Holders.Locate(ctx, m); err == nil {
		_ = r.deliver(ctx, arrival{index: index, piece: Piece{Data: data, Source: policy.FromNode}})
	}
}

// deliver checks a chunk against its digest. Every chunk from another peer passes here.
func (r *run) deliver(ctx context.Context, a arrival) error {
	if err := r.d.fmd.Body.Verify(a.index, a.piece.Data); err != nil {
		return err
	}
	r.d.arrivals.Add(1)
	r.d.keep(a.index, a.piece.Data)
	storeHasTheseBytes := r.d.keeps && !r.d.cfg.Store.Copies()
	if !storeHasTheseBytes {
		a.piece.buffer = a.piece.Data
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
	want := wire.WantFor(d.fmd, d.cfg.Now())
	want.Exclude(wire.Listing{FMD: d.fmd, Holders: d.holders.known()})
	_, _ = d.cfg.Directory.Find(ctx, want, func(l wire.Listing) bool { // Finding none is routine.
		found = false
		if l.FMD != nil && l.FMD.Key == d.fmd.Key && l.FMD.Body.Equal(d.fmd.Body) {
			found = d.holders.add(l.Holders)
		}
		return found
	})
	return found
}
