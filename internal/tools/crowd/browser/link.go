package browser

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// maxExtensions is how many times its limit a request may be silent, while others are being answered.
const maxExtensions = 4

var errSilent = errors.New("the peer is silent")

// A peer is a link to the node or to another browser.
type peer struct {
	*link.Link
	received atomic.Int64
}

// ask sends a request, and fails after a time without a reply.
func (p *peer) ask(ctx context.Context, m wire.Message, silence time.Duration, receive wire.Receiver) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	w := newWatchdog(p, silence, func() { cancel(errSilent) })
	defer w.stop()
	err := p.Ask(ctx, m, func(reply wire.Message) error {
		w.heard()
		return receive(reply)
	})
	if errors.Is(err, context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}

// A watchdog gives up on one request.
type watchdog struct {
	peer    *peer
	silence time.Duration
	giveUp  func()

	mu         sync.Mutex
	timer      *time.Timer
	received   int64 // by the peer, when the timer was set
	extensions int
}

func newWatchdog(p *peer, silence time.Duration, giveUp func()) *watchdog {
	w := &watchdog{peer: p, silence: silence, giveUp: giveUp, received: p.received.Load()}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(silence, w.expire)
	return w
}

func (w *watchdog) heard() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.received, w.extensions = w.peer.received.Add(1), 0
	w.timer.Reset(w.silence)
}

func (w *watchdog) expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	received := w.peer.received.Load()
	w.extensions++
	if received == w.received || w.extensions >= maxExtensions {
		w.giveUp()
		return
	}
	w.received = received
	w.timer.Reset(w.silence)
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
}

// await reports whether a channel was closed before ctx was done.
func await(ctx context.Context, event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	case <-ctx.Done():
		return false
	}
}

// within is await for a limited time.
func within(ctx context.Context, limit time.Duration, event <-chan struct{}) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	await(ctx, event)
}
