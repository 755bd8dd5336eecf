package web

import (
	"net"
	"net/http"
	"net/netip"
	"sync"

	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

const (
	// A node takes a browser for each bytesPerClient of its memory, which is about twice what one costs.
	maxClients, bytesPerClient = 32768, 128 << 10
	// maxClientsPerAddress applies only once the node is half full, as a carrier's NAT puts thousands of visitors behind one address.
	maxClientsPerAddress = 512
)

// clients counts the open connections. It is safe for concurrent use.
type clients struct {
	most     int
	refusals *refusal.Counter

	mu        sync.Mutex
	total     int
	byAddress map[netip.Prefix]int
}

func newClients(memory int64, refusals *refusal.Counter) *clients {
	return &clients{most: int(min(memory/bytesPerClient, maxClients)), refusals: refusals, byAddress: map[netip.Prefix]int{}}
}

// addressOf returns what one subscriber has: an IPv4 address, or an IPv6 /64.
func addressOf(r *http.Request) netip.Prefix {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	addr, _ := netip.ParseAddr(host)
	addr = addr.Unmap().WithZone("")
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

func (c *clients) admit(address netip.Prefix) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// From loopback it is a reverse proxy, which speaks for everybody.
	isProxy := address.Addr().IsLoopback() || address.Addr().IsUnspecified()
	switch {
	case c.total >= c.most:
		c.refusals.Add(refusal.Browser, "browsers", c.total)
		return false
	case c.total >= c.most/2 && c.byAddress[address] >= maxClientsPerAddress && !isProxy:
		c.refusals.Add(refusal.BrowserAddress, "address", address)
		return false
	}
	c.total++
	c.byAddress[address]++
	return true
}

func (c *clients) leave(address netip.Prefix) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total--
	c.byAddress[address]--
	if c.byAddress[address] == 0 {
		delete(c.byAddress, address)
	}
}
