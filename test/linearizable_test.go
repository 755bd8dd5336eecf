package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/testutil/history"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const shortTerm = 300 * time.Millisecond

func TestStrongRoutesAreLinearizableWithLeasesAndNotWithout(t *testing.T) {
	t.Parallel()
	for _, leaseless := range []bool{false, true} {
		t.Run(fmt.Sprint("leaseless=", leaseless), func(t *testing.T) {
			t.Parallel()
			h := storm(t, leaseless)
			reads, writes, aborts := h.Counts()
			t.Logf("%d reads, %d writes, %d aborts", reads, writes, aborts)
			if got := h.Linearizable(); got == leaseless || aborts == 0 {
				t.Errorf("linearizable: %v", got)
			}
		})
	}
}

// The origin commits each of these writes only after the client has had its error, and the old value has been read again.
func TestAWriteThatCommitsAfterItHasFailedIsLinearizable(t *testing.T) {
	t.Parallel()
	failures := map[string]http.HandlerFunc{
		"a reset":    func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"a time-out": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	}
	for _, status := range []int{202, 408, 500, 501, 502, 503, 504, 599} {
		failures[strconv.Itoa(status)] = answerWith(status)
	}
	var cases sync.WaitGroup
	defer cases.Wait()
	for name, fail := range failures {
		// They mostly wait, so all run at once.
		cases.Go(func() { t.Run(name, func(t *testing.T) { commitAfterFailing(t, fail) }) })
	}
}

func commitAfterFailing(t *testing.T, fail http.HandlerFunc) {
	origin, received := new(pages), make(chan string, 1)
	s, home := strongSwarm(t, 60_000, term(time.Second), func(w http.ResponseWriter, r *http.Request) {
		if r.Method != "PUT" {
			origin.ServeHTTP(w, r)
			return
		}
		value, _ := io.ReadAll(r.Body)
		received <- string(value)
		fail(w, r)
	})
	edge, h := s.joinEdge(term(time.Second)), new(history.History)
	edge.settle("/a/1")
	readAt := func(transports ...http.RoundTripper) {
		for _, via := range transports {
			h.Read(0, func() (int, error) { return strconv.Atoi(string(send(t, via, "GET", s.origin.URL+"/a/1", "").body)) })
		}
	}

	var value string
	h.Write(0, func(written int) error {
		ctx, giveUp := context.WithCancel(t.Context())
		defer giveUp()
		req, _ := http.NewRequestWithContext(ctx, "PUT", s.origin.URL+"/a/1", strings.NewReader(strconv.Itoa(written)))
		var client sync.WaitGroup
		client.Go(func() {
			if resp, err := edge.Transport().RoundTrip(req); err == nil {
				resp.Body.Close()
			}
		})
		value = <-received
		defer time.AfterFunc(500*time.Millisecond, giveUp).Stop()
		client.Wait()
		return errors.New("its client does not know")
	})
	readAt(edge.Transport(), home.Transport())
	origin.Store("/a/1", value)
	readAt(direct(), edge.Transport(), home.Transport())
	if reads, _, _ := h.Counts(); reads != 5 || !h.Linearizable() {
		t.Errorf("%d reads, of which one was stale", reads)
	}
}

// storm has clients read and write at a home and three edges, each of which is in turn cut off and killed.
func storm(t *testing.T, leaseless bool) *history.History {
	machines := make([]*machine, 4)
	for i := range machines {
		machines[i] = &machine{leaseless: leaseless, data: t.TempDir(), listen: swarmtest.Loopback}
	}
	origin := new(pages)
	s, home := strongSwarm(t, 60_000, machines[0].tune, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(rand.N(3 * time.Millisecond))
		origin.ServeHTTP(w, r)
		time.Sleep(rand.N(10 * time.Millisecond)) // A read may now be older than a write.
	}, machines[0].configure)
	machines[0].Store(home)
	machines[0].listen, _, _ = strings.Cut(home.Status().Addrs[0], "/p2p/")
	for _, m := range machines[1:] {
		m.start(s)
	}

	h, paths := new(history.History), []string{"/a/1", "/b/1"}
	write := func(p *peer, register int, refuse string) {
		h.Write(register, func(value int) error {
			r := send(t, p.Transport(), "PUT", s.origin.URL+paths[register], strconv.Itoa(value), "Refuse", refuse)
			if r.StatusCode == http.StatusConflict {
				return history.ErrAborted
			}
			return r.err
		})
	}
	read := func(p *peer, register int) {
		h.Read(register, func() (int, error) { return strconv.Atoi(string(p.get(paths[register]).body)) })
	}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for _, m := range machines {
		clients.Go(func() {
			for task.Sleep(ctx, 10*time.Millisecond) {
				read(m.Load(), rand.N(2))
			}
		})
		clients.Go(func() {
			for task.Sleep(ctx, rand.N(150*time.Millisecond)) {
				write(m.Load(), 0, []string{"", "", "yes"}[rand.N(3)])
			}
		})
	}

	for _, m := range append(machines[1:], machines[0]) {
		for _, kill := range []bool{false, true} {
			// Some edge has a copy that only its lease keeps it from serving after the next write.
			victim := machines[1]
			if m != machines[0] {
				victim = m
			}
			victim.Load().settle(paths[1])
			m.cut.Store(true)
			if kill {
				swarmtest.Must(t, m.Load().Close())
				m.cut.Store(false)
				m.start(s)
			}
			write(machines[0].Load(), 1, "")
			read(victim.Load(), 1)
			m.cut.Store(false)
			write(machines[0].Load(), 1, "yes")
		}
	}
	return h
}

// A machine runs a peer whose strong reads can be cut off without a word to either side.
type machine struct {
	atomic.Pointer[peer]
	leaseless    bool
	data, listen string
	cut          atomic.Bool
}

func (m *machine) configure(c *crowdcache.Config) {
	c.Data = m.data
	c.Listen = []string{m.listen}
	c.Log = slog.New(slog.DiscardHandler)
}

func (m *machine) tune(c *coherent.Config) {
	c.Host = cutHost{Host: c.Host, machine: m}
	c.Term = shortTerm
	c.Leaseless = m.leaseless
}

func (m *machine) start(s *swarm) {
	m.Store(s.start(witness(s.key), s.noHome, m.configure).enter(m.tune))
}

type cutHost struct {
	host.Host
	*machine
}

func (h cutHost) NewStream(ctx context.Context, id libp2p.ID, protocols ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, id, protocols...)
	return &cutStream{Stream: s, machine: h.machine}, err
}

func (h cutHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) { handler(&cutStream{Stream: s, machine: h.machine}) })
}

// A cutStream that has lost anything stays dead, and not even its end gets through.
type cutStream struct {
	network.Stream
	*machine
	lost, closed atomic.Bool
	deadline     time.Time
}

func (s *cutStream) dead() bool {
	s.lost.CompareAndSwap(false, s.cut.Load())
	return s.lost.Load()
}

func (s *cutStream) Write(p []byte) (int, error) {
	if s.dead() {
		return len(p), nil
	}
	return s.Stream.Write(p)
}

func (s *cutStream) SetReadDeadline(t time.Time) error {
	s.deadline = t
	return s.Stream.SetReadDeadline(t)
}

func (s *cutStream) Read(p []byte) (int, error) {
	if n, err := s.Stream.Read(p); !s.dead() {
		return n, err
	}
	for time.Now().Before(s.deadline) && !s.closed.Load() {
		time.Sleep(5 * time.Millisecond)
	}
	return 0, os.ErrDeadlineExceeded
}

func (s *cutStream) Close() error {
	s.closed.Store(true)
	if s.dead() {
		return s.CloseRead()
	}
	return s.Stream.Close()
}
