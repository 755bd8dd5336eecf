package swarmtest

import (
	"io"
	"sync"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// Pipe returns the two ends of a connection in memory.
func Pipe() (a, b link.Conn) {
	one, other, closed := make(chan []byte, 1024), make(chan []byte, 1024), make(chan struct{})
	end := sync.OnceFunc(func() { close(closed) })
	return pipe{one, other, closed, end}, pipe{other, one, closed, end}
}

type pipe struct {
	in, out chan []byte
	closed  chan struct{}
	close   func()
}

func (p pipe) Close() { p.close() }

func (p pipe) Send(packet []byte) error {
	select {
	case p.out <- packet:
		return nil
	case <-p.closed:
		return io.EOF
	}
}

func (p pipe) Receive() ([]byte, error) {
	select {
	case packet := <-p.in:
		return packet, nil
	case <-p.closed:
		return nil, io.EOF
	}
}
