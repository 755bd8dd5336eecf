package emulator

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// A trial is one design of the coherent scenario: a home, its edges, and their database.
type trial struct {
	cfg Config
	mix
	design
	hosts    []*memnet.Host // the home first
	clusters []*coherent.Cluster
	// A table's content is its number and its version.
	versions [databaseTables]atomic.Int64

	start    time.Time
	attempts []attempt
	took     time.Duration

	mu      sync.Mutex
	queries []time.Duration // when the database was asked
	reads   int64
}

// An attempt is how an access went.
type attempt struct {
	outcome
	failovers   int
	synchronous int // the size of the set at its start
}

func newTrial(cfg Config, m mix, d design) (*trial, error) {
	t, net := &trial{cfg: cfg, mix: m, design: d, attempts: make([]attempt, len(m.accesses))}, &memnet.Network{Loss: cfg.Loss}
	for i, at := range append([]complex128{0}, m.places...) {
		h, err := net.NewHost(peer.ID(fmt.Sprint("node", i)), nodeUplink)
		if err != nil {
			return nil, err
		}
		h.At, t.hosts = at, append(t.hosts, h)
	}
	for _, h := range t.hosts {
		c := coherent.New(coherent.Config{
			Host: h, Log: slog.New(slog.DiscardHandler), Admits: func(peer.ID, []byte) bool { return true }, Leaseless: d.leaseless,
		})
		c.Handle("tables", t)
		c.Arrange(coherent.Layout{Home: *host.InfoFromHost(t.hosts[0]), Threshold: d.threshold, Fixed: !d.adaptive})
		t.clusters = append(t.clusters, c)
	}
	return t, nil
}

func (t *trial) close() {
	for i, c := range t.clusters {
		c.Close()
		t.hosts[i].Close()
	}
}

func (t *trial) content(table int, version int64) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(version)), bytes.Repeat([]byte{byte(table)}, t.cfg.Size)...)
}

func (t *trial) query(ctx context.Context, read bool) {
	t.mu.Lock()
	t.queries = append(t.queries, time.Since(t.start))
	if read {
		t.reads++
	}
	t.mu.Unlock()
	task.Sleep(ctx, databaseTime)
}

// Read implements [coherent.Face].
func (t *trial) Read(ctx context.Context, q coherent.Query) ([]byte, time.Duration, error) {
	table := int(q.Request[0])
	value := t.content(table, t.versions[table].Load())
	t.query(ctx, true)
	if t.uncached {
		return value, 0, nil
	}
	return value, policy.StrongLifetime, nil
}

// Serve implements [coherent.Face]. A write is the table's number, which comes back.
func (t *trial) Serve(link *coherent.Link) error {
	var table [1]byte
	if _, err := link.Read(table[:]); err != nil {
		return err
	}
	finish, err := t.clusters[0].Prepare(link.Context(), tableNames(int(table[0])))
	if err != nil {
		return err
	}
	t.query(link.Context(), false)
	t.versions[table[0]].Add(1)
	finish(coherent.Committed)
	_, err = link.Write(table[:])
	return err
}

func tableNames(table int) []string { return []string{strconv.Itoa(table)} }

func (t *trial) run(ctx context.Context, start time.Time) {
	t.start = start
	var requests sync.WaitGroup
	requests.Go(func() {
		if cut := t.hosts[t.cutEdge()+1]; task.Sleep(ctx, time.Duration(cutFrom*float64(t.phase))) {
			cut.Partition(1)
			task.Sleep(ctx, time.Duration((cutUntil-cutFrom)*float64(t.phase)))
			cut.Partition(0)
		}
	})
	for i, a := range t.accesses {
		if !task.Sleep(ctx, a.at-time.Since(start)) {
			break
		}
		requests.Go(func() { t.attempts[i] = t.attempt(ctx, a) })
	}
	requests.Wait()
	t.took = time.Since(start)
}

func (t *trial) cutEdge() int { return (len(t.places) - 1) / 2 }

// attempt makes a request at its edge, and if that fails, once more at the next.
func (t *trial) attempt(ctx context.Context, a access) (at attempt) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	at.at, at.lag, at.synchronous = a.at, time.Since(t.start)-a.at, t.clusters[0].Status().Synchronous
	do := t.read
	if a.write {
		do = t.write
	}
	if do(ctx, t.clusters[1+a.edge], a.table, &at.outcome) != nil {
		at.failovers, at.failed = 1, do(ctx, t.clusters[1+(a.edge+1)%len(t.places)], a.table, &at.outcome) != nil
	}
	at.latency = time.Since(t.start) - a.at
	return at
}

// read counts as stale whatever lacks a write that the database had committed before it began.
func (t *trial) read(ctx context.Context, edge *coherent.Cluster, table int, o *outcome) error {
	committed := t.versions[table].Load()
	r, err := edge.Read(ctx, coherent.Query{Face: "tables", Key: digest.Key{byte(table)}, Tables: tableNames(table), Request: []byte{byte(table)}})
	if err != nil {
		return err
	}
	o.Source, o.size, o.wrong = r.Source, int64(t.cfg.Size), len(r.Value) < 8
	if !o.wrong {
		version := int64(binary.BigEndian.Uint64(r.Value))
		o.stale, o.wrong = version < committed, !bytes.Equal(r.Value, t.content(table, version))
	}
	return nil
}

func (t *trial) write(ctx context.Context, edge *coherent.Cluster, table int, _ *outcome) error {
	link, err := edge.Call(ctx, "tables")
	if err != nil {
		return err
	}
	defer link.Close()
	message := []byte{byte(table)}
	_, err = link.Write(message)
	if err == nil {
		_, err = link.Read(message)
	}
	return err
}

// between returns the attempts that were due in a span.
func (t *trial) between(from, until time.Duration) []attempt {
	index := func(at time.Duration) int {
		i, _ := slices.BinarySearchFunc(t.attempts, at, func(a attempt, at time.Duration) int { return cmp.Compare(a.at, at) })
		return i
	}
	return t.attempts[index(from):index(until)]
}

func latencyOf(attempts []attempt) Quantiles {
	times := make([]time.Duration, len(attempts))
	for i, a := range attempts {
		times[i] = a.latency
	}
	return quantiles(times)
}

func (t *trial) result(variant string, setup time.Duration) *Result {
	t.mu.Lock()
	defer t.mu.Unlock()
	requests := float64(len(t.attempts))
	r := &Result{
		Config:      t.cfg,
		Method:      t.method(),
		Peers:       t.cfg.Peers,
		Requests:    len(t.attempts),
		WrongBodies: new(0),
		StaleReads:  new(0),

		OriginRequests: int64(len(t.queries)),
		OriginBytes:    t.reads * int64(t.cfg.Size),
		Offload:        1 - float64(len(t.queries))/requests,

		Seconds:      t.took.Seconds(),
		SetupSeconds: setup.Seconds(),
		LatencyMs:    latencyOf(t.attempts),
		Coherent:     &CoherentResult{Phases: t.phases()},
		Timeline:     t.timeline(),
	}
	r.Config.Variant = variant
	var lags []time.Duration
	for _, a := range t.attempts {
		lags = append(lags, a.lag)
		r.Coherent.Failovers += a.failovers
		r.count(a.outcome)
		if a.stale {
			*r.StaleReads++
		}
		switch a.Source {
		case policy.FromLocal:
			r.Bytes.Local += a.size
		case policy.FromNode:
			r.Bytes.Node += a.size
		default:
			r.Bytes.Origin += a.size
		}
	}
	r.Pacing = newPacing(lags)
	for _, h := range t.hosts {
		r.MessagesPerRequest += float64(h.Received()) / requests
		r.HottestNodeShare = max(r.HottestNodeShare, float64(h.Received())/requests)
	}
	return r
}

func (t *trial) phases() (phases []Phase) {
	for i, writes := range writeShares() {
		from, until := time.Duration(i)*t.phase, time.Duration(i+1)*t.phase
		settled := t.between((from+until)/2, until)
		p := Phase{Writes: writes, MeanMs: latencyOf(t.between(from, until)).Mean, SettledMs: latencyOf(settled).Mean}
		for j, a := range settled {
			if j > 0 && a.synchronous != p.Synchronous {
				p.Changes++
			}
			p.Synchronous = a.synchronous
		}
		phases = append(phases, p)
	}
	return phases
}

func (t *trial) timeline() (points []Point) {
	interval := t.cfg.due(t.cfg.Requests) / samples
	for i := range time.Duration(samples) {
		from, until := i*interval, (i+1)*interval
		attempts := t.between(from, until)
		p := Point{Second: until.Seconds(), Requests: float64(len(attempts)) / interval.Seconds()}
		if len(attempts) > 0 {
			p.LatencyMs, p.Synchronous = new(latencyOf(attempts)), attempts[len(attempts)-1].synchronous
		}
		first, _ := slices.BinarySearch(t.queries, from)
		last, _ := slices.BinarySearch(t.queries, until)
		p.OriginRequests = float64(last-first) / interval.Seconds()
		points = append(points, p)
	}
	return points
}
