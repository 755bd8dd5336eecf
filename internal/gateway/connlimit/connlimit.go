// Package connlimit bounds a listener's connections, in all and from one client.
package connlimit

import (
	"net"
	"net/netip"
	"sync"

	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
)

// Limits are a listener's.
type Limits struct {
	// Total is the most connections. Further clients wait to be accepted.
	Total int
	// PerClient is the most from one IPv4 address or IPv6 /64. Once half of Total are open, further ones
	// are closed. Until then there is room for a carrier's NAT, which has thousands of visitors.
	PerClient int
	// Proxies speak for many clients, so PerClient does not apply to them.
	Proxies forwarded.Proxies
	// Refused is told of each client whose connection is closed.
	Refused func(netip.Prefix)
}

// Loopback returns the addresses of this machine, from which any proxy or load test connects.
func Loopback() forwarded.Proxies {
	return forwarded.Proxies{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
}

// Listener returns l, which must accept TCP connections, with limits.
func Listener(l *net.TCPListener, limits Limits) net.Listener {
	return &listener{
		tcp:      l,
		limits:   limits,
		slots:    make(chan struct{}, limits.Total),
		closed:   make(chan struct{}),
		byClient: map[netip.Prefix]int{},
	}
}

type listener struct {
	tcp       *net.TCPListener
	limits    Limits
	slots     chan struct{} // has a value for each connection
	closed    chan struct{}
	closeOnce sync.Once

	mu       sync.Mutex
	byClient map[netip.Prefix]int
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		select {
		case l.slots <- struct{}{}:
		case <-l.closed:
			return nil, net.ErrClosed
		}
		tcp, err := l.tcp.AcceptTCP()
		if err != nil {
			<-l.slots
			return nil, err
		}
		addr := forwarded.Parse(tcp.RemoteAddr().String())
		client := netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
		c := &conn{TCPConn: tcp, release: sync.OnceFunc(func() {
			l.count(client, -1)
			<-l.slots
		})}
		open := l.count(client, 1)
		hasRoom := len(l.slots) <= l.limits.Total/2
		if hasRoom || open <= l.limits.PerClient || l.limits.Proxies.Has(addr) {
			return c, nil
		}
		l.limits.Refused(client)
		_ = c.Close() // It has been sent nothing.
	}
}

// count changes a client's number of connections, and returns it.
func (l *listener) count(client netip.Prefix, change int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	open := l.byClient[client] + change
	l.byClient[client] = open
	if open == 0 {
		delete(l.byClient, client)
	}
	return open
}

func (l *listener) Addr() net.Addr { return l.tcp.Addr() }

func (l *listener) Close() error {
	l.closeOnce.Do(func() { close(l.closed) })
	return l.tcp.Close()
}

// A conn embeds the TCP connection itself, so that it can still be sent several buffers with one system call.
type conn struct {
	*net.TCPConn
	release func()
}

func (c *conn) Close() error {
	defer c.release()
	return c.TCPConn.Close()
}
