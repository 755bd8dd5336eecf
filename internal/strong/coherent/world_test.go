package coherent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/history"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

const (
	ms       = time.Millisecond
	adaptive = -1
)

// A world is a home and its edges on synctest's clock. Its source has numbered registers, each a table.
type world struct {
	*testing.T
	layout    Layout
	leaseless bool
	nodes     []*node // the home first

	mu        sync.Mutex
	registers map[int]int
	reads     int
	// slow, if not nil, says how long a read takes to come back from the source.
	slow func() time.Duration
}

type node struct {
	*memnet.Host
	w       *world
	cluster atomic.Pointer[Cluster]
}

// inWorld puts the home at 0, and an edge at each place, which is in milliseconds of round trip.
func inWorld(t *testing.T, threshold time.Duration, places []complex128, test func(*world), options ...func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w, net := &world{T: t, registers: map[int]int{}}, new(memnet.Network)
		for i, at := range append([]complex128{0}, places...) {
			h, _ := net.NewHost(peer.ID(fmt.Sprint("node", i)), 1e12)
			h.At = at * 1e6
			w.nodes = append(w.nodes, &node{Host: h, w: w})
		}
		w.layout = Layout{*host.InfoFromHost(w.nodes[0]), threshold, threshold != adaptive}
		for _, option := range options {
			option(w)
		}
		for _, n := range w.nodes {
			n.start()
			t.Cleanup(func() { n.cluster.Load().Close(); n.Close() })
		}
		time.Sleep(15 * time.Second)
		test(w)
	})
}

func (n *node) start() {
	c := New(Config{
		Host: n.Host, Log: slog.New(slog.DiscardHandler), Leaseless: n.w.leaseless,
		Credential: []byte("ours"), Admits: func(_ peer.ID, credential []byte) bool { return string(credential) == "ours" },
	})
	c.Handle("registers", source{n.w, c})
	c.Arrange(n.w.layout)
	n.cluster.Store(c)
}

// kill stops the node with no word to any other, and starts it again later.
func (n *node) kill(down time.Duration) {
	n.Partition(-1)
	n.cluster.Load().Close()
	time.Sleep(down)
	n.Partition(0)
	n.start()
}

func (n *node) status() Status { return n.cluster.Load().Status() }

func (n *node) tryRead(ctx context.Context, register int) (int, policy.Source, error) {
	name := strconv.Itoa(register)
	r, err := n.cluster.Load().Read(ctx, Query{"registers", digest.Query{URL: name}.Key(""), []string{name}, []byte(name)})
	value, _ := strconv.Atoi(string(r.Value))
	return value, r.Source, err
}

// expect checks a read, and how long it takes to the millisecond.
func (n *node) expect(register, value int, from policy.Source, took time.Duration) {
	n.w.Helper()
	start := time.Now()
	got, source, err := n.tryRead(n.w.Context(), register)
	if elapsed := time.Since(start).Round(ms); got != value || source != from || err != nil || elapsed != took {
		n.w.Errorf("%s read %d from %s in %v, %v; want %d from %s in %v", string(n.ID()), got, source, elapsed, err, value, from, took)
	}
}

// A change is a write. It is applied Late, and reported with its Outcome.
type change struct {
	Register, Value int
	Outcome         Outcome
	Late            time.Duration
}

func (c *change) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&c.Register),
		2: codec.Int(&c.Value),
		3: codec.Int(&c.Outcome),
		4: codec.Int(&c.Late),
	}
}

func (n *node) try(c change) error {
	link, err := n.cluster.Load().Call(n.w.Context(), "registers")
	if err != nil {
		return err
	}
	defer link.Close()
	if err := link.Ask(&c, &c); err != nil {
		return err
	}
	return map[Outcome]error{Aborted: history.ErrAborted, InDoubt: errors.New("in doubt")}[c.Outcome]
}

// write returns how long it took, to the millisecond.
func (n *node) write(register, value int) time.Duration {
	n.w.Helper()
	start := time.Now()
	swarmtest.Must(n.w, n.try(change{register, value, Committed, 0}))
	return time.Since(start).Round(ms)
}

type source struct {
	*world
	cluster *Cluster
}

func (s source) Read(ctx context.Context, q Query) ([]byte, time.Duration, error) {
	register, _ := strconv.Atoi(string(q.Request))
	s.mu.Lock()
	value, slow := s.registers[register], s.slow
	s.reads++
	s.mu.Unlock()
	if slow != nil {
		task.Sleep(ctx, slow())
	}
	return []byte(strconv.Itoa(value)), time.Hour, ctx.Err()
}

func (s source) Serve(link *Link) error {
	var c change
	if err := link.Receive(&c); err != nil {
		return err
	}
	finish, err := s.cluster.Prepare(link.Context(), []string{strconv.Itoa(c.Register)})
	if err != nil {
		return err
	}
	commit := func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.registers[c.Register] = c.Value
	}
	switch c.Outcome {
	case InDoubt:
		time.AfterFunc(c.Late, commit)
	case Committed:
		time.Sleep(c.Late)
		commit()
	case Aborted:
		time.Sleep(c.Late)
	}
	finish(c.Outcome)
	return link.Send(&c)
}

func (w *world) slowBy(slow func() time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slow = slow
}

func (w *world) sourceReads() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.reads
}
