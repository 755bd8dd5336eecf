package web

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	maxDiscovered   = 32
	discoverTimeout = 2 * time.Second
)

// A Resolver is a [net.Resolver].
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Discover returns the multiaddrs of the nodes whose admin ports are at HOST:PORT. DNS tells where they
// are, and each says who it is. Those that do not answer are left out.
func Discover(ctx context.Context, resolver Resolver, hostPort string) ([]string, error) {
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, discoverTimeout)
	defer cancel()
	ips, err := resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}

	found := make([][]string, min(len(ips), maxDiscovered))
	var asking sync.WaitGroup
	for i := range found {
		asking.Go(func() {
			// A proxy from the environment is for origins.
			found[i], _ = addrsBy(ctx, direct(), "http://"+net.JoinHostPort(ips[i].Unmap().String(), port))
		})
	}
	asking.Wait()
	return slices.Concat(found...), nil
}
