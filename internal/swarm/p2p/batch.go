package p2p

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// batchingTLS is libp2p's TLS over a [batcher]. On the wire it is the same.
type batchingTLS struct{ *tls.Transport }

func newBatchingTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (batchingTLS, error) {
	t, err := tls.New(id, key, muxers)
	return batchingTLS{t}, err
}

func (t batchingTLS) SecureInbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.Transport.SecureInbound(ctx, newBatcher(c), p)
}

func (t batchingTLS) SecureOutbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.Transport.SecureOutbound(ctx, newBatcher(c), p)
}

const (
	// batchSize bounds the bytes that wait to be sent, and those that are read ahead.
	batchSize = 128 << 10
	// linger is how long Close waits for the last bytes to be sent.
	linger = time.Second
)

type batch [batchSize]byte

var batches = sync.Pool{New: func() any { return new(batch) }}

func newBatch() []byte {
	b, _ := batches.Get().(*batch)
	return b[:0]
}

func recycle(b []byte) { batches.Put((*batch)(b[:batchSize])) }

// A batcher makes few system calls of many. Opening a stream, naming its protocol and
// sending a request are a write each, as is every 16 KB of a chunk, and each wakes the
// other side. Here a write only queues, and whatever has queued by the time that the sender
// runs goes out together. No timer is involved, and an idle connection has no buffer.
//
// It takes one reader and one writer at a time. A write's error comes with a later write.
type batcher struct {
	net.Conn

	ahead  []byte // read, and from taken on not yet returned
	taken  int
	filled bool // the last read had more to give

	mu      sync.Mutex
	changed sync.Cond
	queued  []byte
	sending bool
	err     error
}

func newBatcher(c net.Conn) *batcher {
	b := &batcher{Conn: c}
	b.changed.L = &b.mu
	return b
}

func (b *batcher) Read(p []byte) (n int, err error) {
	if b.ahead == nil && !b.filled {
		n, err = b.Conn.Read(p)
		b.filled = n == len(p)
		return n, err
	}
	if b.ahead == nil {
		b.ahead = newBatch()
		n, err = b.Conn.Read(b.ahead[:batchSize]) // TCP gives bytes or an error, and never both.
		b.ahead = b.ahead[:n]
		b.taken = 0
		b.filled = n >= len(p)
	}
	n = copy(p, b.ahead[b.taken:])
	b.taken += n
	if b.taken == len(b.ahead) {
		recycle(b.ahead)
		b.ahead = nil
	}
	return n, err
}

func (b *batcher) Write(p []byte) (written int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for written < len(p) && b.err == nil {
		if b.queued == nil {
			b.queued = newBatch()
		}
		n := min(len(p)-written, batchSize-len(b.queued))
		b.queued = append(b.queued, p[written:][:n]...)
		written += n
		if !b.sending {
			b.sending = true
			go b.send()
		}
		if written < len(p) {
			b.changed.Wait()
		}
	}
	return written, b.err
}

func (b *batcher) send() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.queued != nil && b.err == nil {
		data := b.queued
		b.queued = nil
		b.changed.Broadcast()
		b.mu.Unlock()
		_, err := b.Conn.Write(data)
		recycle(data)
		b.mu.Lock()
		b.err = err
		if err != nil {
			_ = b.Conn.Close() // There may be no later write, so the reader must hear of it.
		}
	}
	b.sending = false
	b.changed.Broadcast()
}

// Close waits for the sender.
func (b *batcher) Close() error {
	defer time.AfterFunc(linger, func() { _ = b.Conn.Close() }).Stop()
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.sending {
		b.changed.Wait()
	}
	b.err = net.ErrClosed
	return b.Conn.Close()
}
