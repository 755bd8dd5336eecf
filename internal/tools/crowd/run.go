package crowd

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/tools/crowd/browser"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/internal/tools/virtual"
)

// Progress is told how far a phase has come. It is called from one goroutine at a time.
type Progress func(phase string, done, total int)

// Run sends the crowd to each variant of the site in turn.
func Run(ctx context.Context, cfg Config, progress Progress) (*Result, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	content, err := LoadContent(ctx, cfg)
	if err != nil {
		return nil, err
	}
	result := newResult(cfg, content)
	for _, name := range cfg.Variants {
		figures, err := emulate(ctx, cfg, name, content, func(done, total int) { progress(name, done, total) })
		if err == nil && cfg.Highest {
			figures.Search, err = findHighest(ctx, cfg, name, content, progress)
		}
		if err != nil {
			return nil, err
		}
		result.Variants[name] = figures
	}
	result.Sentence = result.sentence()
	return result, nil
}

// emulate sends one crowd to one variant, which starts cold.
func emulate(ctx context.Context, cfg Config, variant string, content *Content, progress func(done, total int)) (figures *Figures, err error) {
	virtual.Run(ctx, func(ctx context.Context) {
		var s *server
		s, err = startServer(cfg, variant, content)
		defer s.close()
		if err != nil {
			return
		}
		world := &browser.World{
			Shim:  s.shim,
			RTT:   cfg.RTT,
			Dial:  s.dial,
			STUN:  func() { s.line.SendDatagram(stunAnswer) },
			Right: func(url string, body [][]byte) bool { return content.right(url, s.tag, body) },
		}
		stall := time.AfterFunc(cfg.middle(), func() { s.line.Stall(cfg.Stall) })
		defer stall.Stop()
		figures = newRun(cfg, content, world, s.totals).send(ctx, progress)
	})
	return figures, errors.Join(err, ctx.Err())
}

// totals are a run's counters at one time.
type totals struct{ paid, payload, messages, requests, fromPeers int64 }

// An outcome is how one visit went.
type outcome struct {
	// loads has the time that each page took. If the visit failed, the last is that of giving up.
	loads         []time.Duration
	failed, wrong bool
	uploaded      int64
}

// A run is one crowd.
type run struct {
	cfg        Config
	content    *Content
	world      *browser.World
	siteTotals func() totals

	visits   []visit
	outcomes []outcome
	finished atomic.Int64
	// readings has the totals at the end of each second.
	readings []totals
}

func newRun(cfg Config, content *Content, world *browser.World, siteTotals func() totals) *run {
	visits := planVisits(cfg)
	return &run{cfg: cfg, content: content, world: world, siteTotals: siteTotals, visits: visits, outcomes: make([]outcome, len(visits))}
}

// send returns when the last visitor has left.
func (r *run) send(ctx context.Context, progress func(done, total int)) *Figures {
	watching, stopWatching := context.WithCancel(ctx)
	var watcher, visitors sync.WaitGroup
	start := time.Now()
	watcher.Go(func() {
		for running := true; running; {
			running = task.Sleep(watching, time.Until(start.Add(time.Duration(len(r.readings)+1)*time.Second)))
			r.readings = append(r.readings, r.totals())
			progress(int(r.finished.Load()), len(r.visits))
		}
	})
	for i, v := range r.visits {
		if !task.Sleep(ctx, time.Until(start.Add(v.at))) {
			break
		}
		visitors.Go(func() { r.outcomes[i] = r.browse(ctx, i, start.Add(v.at)) })
	}
	visitors.Wait()
	stopWatching()
	watcher.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return r.figures()
}

func (r *run) totals() totals {
	t := r.siteTotals()
	t.requests, t.fromPeers = r.world.Requests.Load(), r.world.FromPeers.Load()
	return t
}

// browse is the i-th visit, which was due at some time.
func (r *run) browse(ctx context.Context, i int, due time.Time) (o outcome) {
	v := r.visits[i]
	b := r.world.New(memnet.NewLine(visitorAddr(i), r.cfg.VisitorUp, r.cfg.VisitorDown), v.traits)
	for _, page := range v.pages {
		patient, cancel := context.WithDeadline(ctx, due.Add(r.cfg.GiveUp))
		err := b.Open(patient, r.content.pages[page])
		cancel()
		if err != nil {
			o.loads = append(o.loads, r.cfg.GiveUp)
			o.failed, o.wrong = true, errors.Is(err, browser.ErrWrongBody)
			break
		}
		o.loads = append(o.loads, time.Since(due))
		task.Sleep(ctx, v.stay/time.Duration(len(v.pages)))
		due = time.Now()
	}
	r.finished.Add(1)
	b.Leave(ctx, r.cfg.Linger)
	o.uploaded = b.Uploaded()
	return o
}

// visitorAddr gives each visitor an address of its own.
func visitorAddr(i int) netip.Addr {
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], 10<<24+uint32(i)+1)
	return netip.AddrFrom4(addr)
}
