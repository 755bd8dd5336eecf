package coherent

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// A frame is a varint and its content. The varint is four times the length, plus the kind.
const (
	keepaliveFrame = iota // says only that the sender is there
	dataFrame
	errorFrame // text, and the last

	maxFrame = MaxValue + 64<<10
	// maxPiece bounds a frame of [Link.Write].
	maxPiece = 64 << 10
)

var (
	errSilent  = errors.New("it has fallen silent")
	errTooLong = errors.New("over 8 MiB cannot be sent between edges")
)

// A remoteError is the other side's.
type remoteError string

func (e remoteError) Error() string { return string(e) }

type stream interface {
	io.ReadWriteCloser
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// A Link is a stream between two nodes, of messages or of bytes. It fails if the other side is cut
// off, and not if that is only slow: each side sends a keepalive when it has nothing to say.
//
// Any number of goroutines may send, and one receive.
type Link struct {
	stream      stream
	idleTimeout time.Duration
	ctx         context.Context
	cancel      context.CancelCauseFunc
	frames      chan []byte
	rest        []byte // of the frame being read as bytes
	running     sync.WaitGroup
	sending     sync.Mutex
	closing     sync.Once
}

// newLink returns a link that fails when ctx ends, or after a time of silence.
func (c *Cluster) newLink(ctx context.Context, s stream, idleTimeout time.Duration) *Link {
	l := &Link{stream: s, idleTimeout: idleTimeout, frames: make(chan []byte)}
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(l.ctx, func() { _ = s.SetWriteDeadline(time.Now()) }) // A sender may be stuck.
	l.running.Go(func() { l.cancel(l.readLoop()) })
	l.running.Go(func() { l.sendKeepalives(c.cfg.Term / beatsPerTerm) })
	return l
}

// Context is done when the link has failed, or either side has closed it.
func (l *Link) Context() context.Context { return l.ctx }

func (l *Link) readLoop() error {
	r := bufio.NewReader(idleReader{stream: l.stream, idleTimeout: l.idleTimeout})
	for {
		kind, content, err := readFrame(r, maxFrame)
		switch {
		case err != nil:
			return err
		case kind == errorFrame:
			return remoteError(content)
		case kind == dataFrame:
			select {
			case l.frames <- content:
			case <-l.ctx.Done():
				return nil
			}
		}
	}
}

func (l *Link) sendKeepalives(every time.Duration) {
	tick := time.NewTicker(every)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			_ = l.send(keepaliveFrame, nil) // The read loop finds out why.
		case <-l.ctx.Done():
			return
		}
	}
}

// An idleReader bounds the wait for each read, however long the frame.
type idleReader struct {
	stream
	idleTimeout time.Duration
}

func (r idleReader) Read(b []byte) (int, error) {
	_ = r.SetReadDeadline(time.Now().Add(r.idleTimeout)) // It fails only where the read will.
	n, err := r.stream.Read(b)
	if late, ok := errors.AsType[net.Error](err); ok && late.Timeout() {
		err = errSilent
	}
	return n, err
}

func (r idleReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}

type byteReader interface {
	io.Reader
	io.ByteReader
}

func readFrame(r byteReader, limit uint64) (kind uint64, content []byte, err error) {
	head, err := binary.ReadUvarint(r)
	if err != nil {
		return 0, nil, err
	}
	if head>>2 > limit {
		return 0, nil, errTooLong
	}
	content = make([]byte, head>>2)
	_, err = io.ReadFull(r, content)
	return head & 3, content, err
}

func frameOf(kind uint64, content []byte) []byte {
	frame := make([]byte, 0, len(content)+4)
	frame = binary.AppendUvarint(frame, uint64(len(content))<<2|kind)
	return append(frame, content...)
}

func (l *Link) send(kind uint64, content []byte) error {
	if len(content) > maxFrame {
		return errTooLong
	}
	frame := frameOf(kind, content)
	l.sending.Lock()
	defer l.sending.Unlock()
	if l.ctx.Err() != nil {
		return context.Cause(l.ctx)
	}
	_, err := l.stream.Write(frame)
	return err
}

// Send sends a message.
func (l *Link) Send(m codec.Struct) error { return l.send(dataFrame, codec.Append(nil, m)) }

// sendLast sends a message that is not worth much waiting.
func (l *Link) sendLast(m codec.Struct) {
	_ = l.stream.SetWriteDeadline(time.Now().Add(l.idleTimeout / 8))
	_ = l.Send(m)
}

// Receive waits for a message.
func (l *Link) Receive(m codec.Struct) error { return l.receive(l.ctx, m) }

func (l *Link) receive(ctx context.Context, m codec.Struct) error {
	frame, err := l.next(ctx)
	if err != nil {
		return err
	}
	return codec.Decode(frame, m)
}

func (l *Link) next(ctx context.Context) ([]byte, error) {
	select {
	case frame := <-l.frames:
		return frame, nil
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Ask sends a message and receives the reply.
func (l *Link) Ask(m, reply codec.Struct) error {
	if err := l.Send(m); errors.Is(err, errTooLong) {
		return err
	}
	return l.Receive(reply) // If sending failed, this has the better reason.
}

func (l *Link) Read(p []byte) (n int, err error) {
	for len(l.rest) == 0 && err == nil {
		l.rest, err = l.next(l.ctx)
	}
	n = copy(p, l.rest)
	l.rest = l.rest[n:]
	return n, err
}

func (l *Link) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		piece := p[n:min(len(p), n+maxPiece)]
		err = l.send(dataFrame, piece)
		if err == nil {
			n += len(piece)
		}
	}
	return n, err
}

// Fail ends the link's context with a cause, unless it has ended. The link must still be closed.
func (l *Link) Fail(cause error) { l.cancel(cause) }

// Close ends the link. What has been sent still arrives.
func (l *Link) Close() {
	l.closing.Do(func() {
		l.cancel(net.ErrClosed)
		l.sending.Lock()
		_ = l.stream.Close() // Nothing more can be done for it.
		l.sending.Unlock()
		l.running.Wait()
	})
}
