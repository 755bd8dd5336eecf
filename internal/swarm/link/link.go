// Package link runs requests in both directions over one connection that carries
// whole messages: a browser's WebSocket to a node, or a data channel between two.
package link

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A packet is an operation byte, the number that the asker gave its request as a
// varint, and but for a cancellation, a wire message.
const (
	opRequest = iota + 1
	opReply
	opCancel

	// MaxPacket bounds a packet.
	MaxPacket = wire.MaxFrame + 16
)

const (
	// maxOpen bounds the open requests in each direction.
	maxOpen = 256
	// grace is how long a request past that waits. An asker moves on at the last
	// reply, which may be before its handler has returned.
	grace = 100 * time.Millisecond
	// maxUnread bounds the replies to one request that wait to be received.
	// Only a witness sends more than a run has chunks, and slowly.
	maxUnread = 2 * wire.MaxRun
)

// ErrClosed reports a link that has ended.
var ErrClosed = errors.New("link: closed")

var errProtocol = errors.New("link: the other side broke the protocol")

// A Conn carries packets reliably and in order. Send and Receive are each called
// from one goroutine, and fail once Close has been called.
type Conn interface {
	// Send blocks while the connection is backed up.
	Send(packet []byte) error
	Receive() ([]byte, error)
	Close()
}

// A Handler answers one request. An error that it returns is sent as a refusal.
type Handler func(ctx context.Context, m wire.Message, reply func(wire.Message) error) error

// A Link is safe for concurrent use.
type Link struct {
	conn  Conn
	tasks *task.Group
	out   chan []byte
	slots chan struct{} // one for each open request of this side's
	busy  chan struct{} // one for each running handler

	mu      sync.Mutex
	last    uint64
	asking  map[uint64]chan []byte
	serving map[uint64]context.CancelFunc
}

// New returns a link over conn. It does nothing until it is run.
func New(conn Conn) *Link {
	return &Link{
		conn:    conn,
		tasks:   task.NewGroup(),
		out:     make(chan []byte, 1),
		slots:   make(chan struct{}, maxOpen/2),
		busy:    make(chan struct{}, maxOpen),
		asking:  map[uint64]chan []byte{},
		serving: map[uint64]context.CancelFunc{},
	}
}

// Run serves the other side's requests until the connection ends or ctx is done.
// It then closes the connection, and waits for the handlers.
func (l *Link) Run(ctx context.Context, handle Handler) error {
	defer l.tasks.Close()
	defer l.conn.Close()
	defer context.AfterFunc(ctx, l.conn.Close)()
	l.tasks.Go(l.write)
	for {
		packet, err := l.conn.Receive()
		if err == nil {
			err = l.dispatch(packet, handle)
		}
		if err != nil {
			return err
		}
	}
}

// Close ends the link.
func (l *Link) Close() { l.conn.Close() }

func (l *Link) write(ctx context.Context) {
	defer l.conn.Close()
	for {
		select {
		case packet := <-l.out:
			if err := l.conn.Send(packet); err != nil {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

func (l *Link) send(ctx context.Context, op byte, id uint64, m wire.Message) error {
	packet := binary.AppendUvarint([]byte{op}, id)
	if m != nil {
		packet = wire.Append(packet, m)
	}
	if len(packet) > MaxPacket {
		return wire.ErrTooLong
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case l.out <- packet:
		return nil
	case <-l.tasks.Context().Done():
		return ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *Link) dispatch(packet []byte, handle Handler) error {
	if len(packet) == 0 {
		return errProtocol
	}
	id, n := binary.Uvarint(packet[1:])
	if n <= 0 {
		return errProtocol
	}
	data := packet[1+n:]
	switch packet[0] {
	case opRequest:
		return l.serve(id, data, handle)
	case opReply:
		l.mu.Lock()
		defer l.mu.Unlock()
		if replies, open := l.asking[id]; open {
			select {
			case replies <- data:
			default:
				return errProtocol
			}
		}
	case opCancel:
		l.mu.Lock()
		defer l.mu.Unlock()
		if cancel, open := l.serving[id]; open {
			cancel()
		}
	}
	return nil
}

// admit reports whether another handler may run. Only a full link starts a timer.
func (l *Link) admit() bool {
	select {
	case l.busy <- struct{}{}:
		return true
	default:
	}
	select {
	case l.busy <- struct{}{}:
		return true
	case <-time.After(grace):
		return false
	}
}

func (l *Link) serve(id uint64, data []byte, handle Handler) error {
	l.mu.Lock()
	_, repeated := l.serving[id]
	l.mu.Unlock()
	if repeated {
		return errProtocol
	}
	if !l.admit() {
		return l.send(l.tasks.Context(), opReply, id, &wire.Refusal{Code: wire.Busy})
	}
	ctx, cancel := context.WithCancel(l.tasks.Context())
	l.mu.Lock()
	l.serving[id] = cancel
	l.mu.Unlock()

	l.tasks.Go(func(context.Context) {
		defer func() { <-l.busy }()
		defer cancel()
		reply := func(m wire.Message) error { return l.send(ctx, opReply, id, m) }
		m, err := wire.Decode(data)
		if err == nil {
			err = handle(ctx, m, reply)
		}
		if err != nil {
			_ = reply(wire.RefusalFor(err)) // It fails only if the asker has gone.
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.serving, id)
	})
	return nil
}

// Ask sends a request, and passes its replies to receive. A refusal is returned
// as the error.
func (l *Link) Ask(ctx context.Context, m wire.Message, receive wire.Receiver) error {
	select {
	case l.slots <- struct{}{}:
		defer func() { <-l.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	replies := make(chan []byte, maxUnread)
	l.mu.Lock()
	l.last++
	id := l.last
	l.asking[id] = replies
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.asking, id)
	}()

	err := l.send(ctx, opRequest, id, m)
	for err == nil {
		select {
		case data := <-replies:
			var reply wire.Message
			reply, err = wire.Decode(data)
			if refusal, ok := reply.(*wire.Refusal); ok {
				return refusal
			}
			if err == nil {
				err = receive(reply)
			}
		case <-l.tasks.Context().Done():
			return ErrClosed
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if errors.Is(err, wire.ErrDone) {
		return nil
	}
	l.tasks.Go(func(ctx context.Context) {
		_ = l.send(ctx, opCancel, id, nil) // If it is lost, so is the link.
	})
	return err
}
