// Package refusal counts and logs those whom a node turns away because it has reached a limit.
package refusal

import (
	"log/slog"
	"sync"
	"time"
)

// A Kind is what was refused. It is the label of a metric.
type Kind string

// The kinds.
const (
	PeerConnection    Kind = "peer-connection"
	PeerStream        Kind = "peer-stream"
	Browser           Kind = "browser"
	BrowserAddress    Kind = "browser-address"
	ConnectionAddress Kind = "connection-address"
)

// Kinds returns them all.
func Kinds() []Kind {
	return []Kind{PeerConnection, PeerStream, Browser, BrowserAddress, ConnectionAddress}
}

func (k Kind) message() string {
	switch k {
	case PeerConnection:
		return "refusing connections of other peers, as there are too many; add nodes"
	case PeerStream:
		return "refusing requests of other peers, as too many are open; add nodes"
	case Browser:
		return "refusing browsers, as this node has all that it takes; add nodes or memory"
	}
	return "refusing an address that has too many connections; if it is a load balancer, name it with --trusted-proxy"
}

// logEvery is how often one kind is logged. Refusals come in floods.
const logEvery = time.Minute

// A Counter is safe for concurrent use.
type Counter struct {
	log *slog.Logger

	mu     sync.Mutex
	counts map[Kind]int64
	logged map[Kind]time.Time
}

// NewCounter returns a counter that has counted none.
func NewCounter(log *slog.Logger) *Counter {
	return &Counter{log: log, counts: map[Kind]int64{}, logged: map[Kind]time.Time{}}
}

// Add counts one refusal. The attributes go into the log.
func (c *Counter) Add(kind Kind, attrs ...any) {
	c.mu.Lock()
	c.counts[kind]++
	total, isDue := c.counts[kind], time.Since(c.logged[kind]) >= logEvery
	if isDue {
		c.logged[kind] = time.Now()
	}
	c.mu.Unlock()
	if isDue {
		c.log.Warn(kind.message(), append(attrs, "refused", total)...)
	}
}

// Count returns how many of a kind there have been.
func (c *Counter) Count(kind Kind) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts[kind]
}
