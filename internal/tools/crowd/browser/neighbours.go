package browser

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

const (
	wantedNeighbours, maxChannels = 3, 16
	lonelyTime                    = 2 * time.Second
	// A channel that has been quiet for idleTime gives way to a new one.
	idleTime, openingTime = 2 * time.Second, 10 * time.Second

	// signalSize is that of Chromium's description with two candidates.
	signalSize = 860
	// Each side asks for its address before it signals. After the answer come ICE's checks, DTLS and SCTP.
	gatheringTrips, handshakeTrips = 1, 4
)

// neighbours has a browser's data channels. It is safe for concurrent use.
type neighbours struct {
	*Browser

	mu       sync.Mutex
	channels []*channel
	avoided  map[wire.PeerID]bool
	failed   []wire.PeerID // since the last Hello
}

// A channel is open, or opening.
type channel struct {
	id     wire.PeerID
	began  time.Time
	ctx    context.Context
	cancel context.CancelFunc
	// settled is closed when it has opened or failed. If it has opened, peer is set by then.
	settled chan struct{}
	peer    *peer
	active  time.Time // guarded by the lock of neighbours
}

// A call is a channel that one browser has offered to another.
type call struct {
	caller *Browser
	// answer gets the caller's end, or nil if the two cannot reach each other.
	answer chan link.Conn
	conn   link.Conn
}

func (c *channel) isOpen() bool {
	select {
	case <-c.settled:
		return c.peer != nil && c.ctx.Err() == nil
	default:
		return false
	}
}

// open returns the neighbours that are worth asking.
func (n *neighbours) open() []*channel {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.channels), func(c *channel) bool { return !c.isOpen() || n.avoided[c.id] })
}

// lacking returns how many more channels the browser wants.
func (n *neighbours) lacking() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return wantedNeighbours - len(n.channels)
}

// seek has the node name neighbours for the present page, and may tell it of a page that is held.
func (n *neighbours) seek(ctx context.Context, holds digest.Key) {
	hello := wire.Hello{Holds: holds}
	if n.hasTab() && n.traits.Consents && n.lacking() > 0 {
		hello.Seeks = n.pages.currentKey()
	}
	if hello.Holds == (digest.Key{}) && hello.Seeks == (digest.Key{}) {
		return
	}
	for _, id := range n.node.greet(ctx, hello) {
		if n.lacking() > 0 {
			n.dial(id)
		}
	}
}

// settle returns when the channels that are opening have done so, or are late.
func (n *neighbours) settle(ctx context.Context) {
	n.mu.Lock()
	channels := slices.Clone(n.channels)
	n.mu.Unlock()
	for _, c := range channels {
		within(ctx, n.site.Wait/4-time.Since(c.began), c.settled)
	}
}

// reach returns a link to a browser, if one is open or opens in time.
func (n *neighbours) reach(ctx context.Context, id wire.PeerID, limit time.Duration) (*peer, bool) {
	c := n.dial(id)
	if c == nil {
		return nil, false
	}
	if !c.isOpen() {
		within(ctx, limit, c.settled)
	}
	if !c.isOpen() {
		return nil, false
	}
	return c.peer, true
}

// blame takes note of how a request to a browser failed.
func (n *neighbours) blame(id wire.PeerID, err error) {
	if errors.Is(err, errSilent) || errors.Is(err, errCorrupt) {
		n.avoid(id)
	}
}

func (n *neighbours) avoid(id wire.PeerID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.avoided[id] = true
}

// complain has the next Hello say that a browser was of no use.
func (n *neighbours) complain(id wire.PeerID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.failed = append(n.failed, id)
}

func (n *neighbours) takeFailed() []wire.PeerID {
	n.mu.Lock()
	defer n.mu.Unlock()
	failed := n.failed
	n.failed = nil
	return failed
}

// drop closes the channels of a page that has gone.
func (n *neighbours) drop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.channels {
		c.cancel()
	}
	n.channels = nil
}

// dial returns the channel to a browser, which it starts on if it must, or nil if there can be none.
func (n *neighbours) dial(id wire.PeerID) *channel {
	c, isNew := n.add(id)
	if isNew {
		n.tasks.Go(func(context.Context) { n.use(c, n.offer(c)) })
	}
	return c
}

func (n *neighbours) add(id wire.PeerID) (c *channel, isNew bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.traits.Consents || !n.hasTab() || n.avoided[id] {
		return nil, false
	}
	if i := slices.IndexFunc(n.channels, func(c *channel) bool { return c.id == id }); i >= 0 {
		return n.channels[i], false
	}
	if len(n.channels) >= maxChannels {
		idlest := slices.MinFunc(n.channels, func(a, b *channel) int { return a.active.Compare(b.active) })
		if time.Since(idlest.active) < idleTime {
			return nil, false
		}
		n.remove(idlest)
	}
	c = &channel{id: id, began: time.Now(), active: time.Now(), settled: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(n.tasks.Context())
	n.channels = append(n.channels, c)
	return c, true
}

// remove is called with the lock held.
func (n *neighbours) remove(c *channel) {
	c.cancel()
	n.channels = slices.DeleteFunc(n.channels, func(other *channel) bool { return other == c })
}

// use serves a channel until it ends. conn is nil if it has not opened.
func (n *neighbours) use(c *channel, conn link.Conn) {
	if conn != nil {
		c.peer = &peer{Link: link.New(conn)}
	}
	close(c.settled)
	if conn != nil {
		_ = c.peer.Run(c.ctx, func(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
			n.noteActive(c)
			return n.uploads.serve(ctx, m, reply)
		})
	}

	wasLost := conn != nil && c.ctx.Err() == nil
	n.mu.Lock()
	n.remove(c)
	n.mu.Unlock()
	ctx := n.tasks.Context()
	if wasLost && task.Sleep(ctx, lonelyTime) && n.lacking() == wantedNeighbours {
		n.seek(ctx, digest.Key{})
	}
}

func (n *neighbours) noteActive(c *channel) {
	n.mu.Lock()
	defer n.mu.Unlock()
	c.active = time.Now()
}

// offer calls a browser, and returns this end of the channel or nil.
func (n *neighbours) offer(c *channel) link.Conn {
	ctx, cancel := context.WithTimeout(c.ctx, openingTime)
	defer cancel()
	number := strconv.FormatInt(n.world.lastCall.Add(1), 10)
	offered := &call{caller: n.Browser, answer: make(chan link.Conn, 1)}
	n.world.calls.Store(number, offered)
	defer n.world.calls.Delete(number)
	if err := n.signal(ctx, c.id, "offer", number); err != nil {
		return nil
	}
	select {
	case conn := <-offered.answer:
		return n.handshake(ctx, conn)
	case <-ctx.Done():
		return nil
	}
}

// answer takes a call, and returns this end of the channel or nil.
func (n *neighbours) answer(c *channel, offered *call, number string) link.Conn {
	ctx, cancel := context.WithTimeout(c.ctx, openingTime)
	defer cancel()
	var own link.Conn
	if !n.traits.StrictNAT || !offered.caller.traits.StrictNAT {
		offered.conn, own = memnet.Channel(offered.caller.line, n.line, n.world.RTT)
	}
	// The acknowledgement takes as long again as the answer, and the handshake does not wait for it.
	n.tasks.Go(func(context.Context) { _ = n.signal(c.ctx, c.id, "answer", number) })
	return n.handshake(ctx, own)
}

// handshake returns conn once it is ready. If it is nil, ICE goes on trying in vain.
func (n *neighbours) handshake(ctx context.Context, conn link.Conn) link.Conn {
	if conn == nil {
		<-ctx.Done()
		return nil
	}
	if !task.Sleep(ctx, handshakeTrips*n.world.RTT) {
		conn.Close()
		return nil
	}
	return conn
}

func (n *neighbours) signal(ctx context.Context, to wire.PeerID, kind, number string) error {
	n.world.STUN()
	if !task.Sleep(ctx, gatheringTrips*n.world.RTT) {
		return ctx.Err()
	}
	m := &wire.Signal{Payload: fmt.Sprintf("%-*s", signalSize, kind+" "+number)}
	return n.node.ask(ctx, relay(wire.Contact{ID: to, Browser: true}, m), nodeTimeout, wire.Into(new(*wire.Ack)))
}

func (n *neighbours) signalled(from wire.PeerID, payload string) error {
	if !n.traits.Consents || !n.hasTab() {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	kind, number, _ := strings.Cut(strings.TrimSpace(payload), " ")
	found, _ := n.world.calls.Load(number)
	offered, open := found.(*call)
	if !open {
		return nil
	}
	if kind == "answer" {
		offered.answer <- offered.conn
		return nil
	}
	if c, isNew := n.add(from); isNew {
		n.tasks.Go(func(context.Context) { n.use(c, n.answer(c, offered, number)) })
	}
	return nil
}
