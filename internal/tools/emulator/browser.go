package emulator

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/internal/tools/visitor"
)

// What a connection costs, in round trips. A WebSocket has TCP, TLS and the upgrade.
// A data channel's offer and answer travel through the nodes for real, with ICE
// beside the answer; after it come DTLS 1.3 and SCTP.
const socketTrips, channelTrips = 3, 3

// A browser is the [visitor.Platform] of one emulated visitor, who has consented.
type browser struct {
	nethttp.Origin
	swarm       *swarm
	machine     *memnet.Machine
	unreachable bool // by other browsers
	tasks       *task.Group

	visitor  *visitor.Visitor
	started  chan struct{} // closed once visitor is set
	attached chan struct{}
	attach   func()
	uploaded atomic.Int64
}

// A call is a data channel that one browser has offered to another.
type call struct {
	caller   *memnet.Machine
	answered chan struct{}
	// These two are set before the answer, unless the callee is unreachable.
	connects bool
	conn     link.Conn // the caller's end
}

func (s *swarm) newBrowser(v visit) *browser {
	b := &browser{
		Origin:      nethttp.Origin{RoundTripper: s.origin},
		swarm:       s,
		machine:     s.net.NewMachine(browserUplink),
		unreachable: v.unreachable,
		tasks:       task.NewGroup(),
		started:     make(chan struct{}),
		attached:    make(chan struct{}),
	}
	b.attach = sync.OnceFunc(func() { close(b.attached) })
	copies, _ := store.Open(new(store.Memory), storeSize) // Memory does not fail.
	b.visitor = visitor.New(s.site, copies, []string{strconv.Itoa(v.peer % len(s.nodes))}, b)
	close(b.started)
	return b
}

func (b *browser) close() {
	b.visitor.Close()
	b.tasks.Close()
}

func (b *browser) Dial(ctx context.Context, url string) (link.Conn, error) {
	i, err := strconv.Atoi(url)
	if err != nil {
		return nil, err
	}
	if !task.Sleep(ctx, socketTrips*b.swarm.cfg.RTT) {
		return nil, ctx.Err()
	}
	n := b.swarm.nodes[i]
	own, nodes := memnet.Pipe(b.machine, n.host.Machine)
	go n.Attach(nodes) // The node waits for it.
	return own, nil
}

func (b *browser) Connect(ctx context.Context, to wire.PeerID) (link.Conn, error) {
	<-b.started
	id := strconv.FormatInt(b.swarm.lastCall.Add(1), 10)
	c := &call{caller: b.machine, answered: make(chan struct{})}
	b.swarm.calls.Store(id, c)
	defer b.swarm.calls.Delete(id)
	if err := b.visitor.Signal(to, "offer "+id); err != nil {
		return nil, err
	}
	select {
	case <-c.answered:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if !c.connects {
		<-ctx.Done() // ICE goes on trying.
		return nil, ctx.Err()
	}
	if !task.Sleep(ctx, channelTrips*b.swarm.cfg.RTT) {
		return nil, ctx.Err()
	}
	return c.conn, nil
}

func (b *browser) Signalled(from wire.PeerID, payload string) {
	<-b.started
	b.swarm.signals.Add(1)
	kind, id, _ := strings.Cut(payload, " ")
	found, _ := b.swarm.calls.Load(id)
	c, open := found.(*call)
	switch {
	case !open:
	case kind == "answer":
		close(c.answered)
	default:
		if !b.unreachable {
			var own link.Conn
			c.conn, own = memnet.Pipe(c.caller, b.machine)
			c.connects = true
			b.visitor.Accept(from, own)
		}
		// If the answer is lost, the caller gives up.
		b.tasks.Go(func(context.Context) { _ = b.visitor.Signal(from, "answer "+id) })
	}
}

func (b *browser) Spend(n int) bool {
	b.uploaded.Add(int64(n))
	return true
}

func (b *browser) Attached(string, int)                  { b.attach() }
func (b *browser) Count(source policy.Source, n int64)   { b.swarm.count(source, n) }
func (*browser) Seal(to, message []byte) ([]byte, error) { return box.Seal(to, message) }
func (*browser) Now() time.Time                          { return time.Now() }
func (*browser) Warn(error)                              {}
func (*browser) Direct() bool                            { return true }
func (*browser) Uploads() bool                           { return true }
