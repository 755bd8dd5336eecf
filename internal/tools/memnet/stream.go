package memnet

import (
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Here and in Host, an embedded interface is nil, and fills in the methods that
// neither a node nor kad-dht calls.

type stream struct {
	network.Stream
	end
	remote  peer.ID
	segment []byte
	at      int // how much of it has been read
}

// Writes up to the size of a chunk's frame are copied into recycled buffers.
type buffer [41 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

func (s *stream) Read(p []byte) (n int, err error) {
	if s.segment == nil {
		s.segment, err = s.in.receive()
	}
	n = copy(p, s.segment[s.at:])
	s.at += n
	if s.at == len(s.segment) {
		if cap(s.segment) == len(buffer{}) {
			buffers.Put((*buffer)(s.segment[:cap(s.segment)]))
		}
		s.segment, s.at = nil, 0
	}
	return n, err
}

func (s *stream) Write(p []byte) (int, error) {
	var data []byte
	if len(p) > len(buffer{})/8 && len(p) <= len(buffer{}) {
		recycled, _ := buffers.Get().(*buffer)
		data = recycled[:0]
	}
	if err := s.write(append(data, p...)); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *stream) Close() error {
	s.close(io.EOF)
	return nil
}

func (s *stream) Reset() error {
	s.close(network.ErrReset)
	return nil
}

func (s *stream) SetReadDeadline(t time.Time) error {
	s.in.change(func() { s.in.deadline = t })
	return nil
}

// SetWriteDeadline has nothing to do, as a write never blocks.
func (*stream) SetWriteDeadline(time.Time) error { return nil }

func (s *stream) Conn() network.Conn { return conn{remote: s.remote} }

type conn struct {
	network.Conn
	remote peer.ID
}

// Close has nothing to do, as a connection here is never dead while its machines are in touch.
func (conn) Close() error { return nil }

func (c conn) RemotePeer() peer.ID { return c.remote }
