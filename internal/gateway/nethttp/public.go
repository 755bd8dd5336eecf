package nethttp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	manet "github.com/multiformats/go-multiaddr/net"
)

// ErrPrivate reports a host that has no public address.
var ErrPrivate = errors.New("the host has no public address; to allow it, name it in a route with no star")

// A Resolver is the part of [net.Resolver] that a [Public] needs.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Public is a round tripper that reaches only public addresses. It dials the very
// addresses that it has checked, so a name that changes its answer gains nothing.
//
// Behind a proxy, or a round tripper that is not net/http's, somebody else dials. Then
// the name can only be checked beforehand.
type Public struct {
	base     http.RoundTripper
	resolver Resolver
	proxied  func(*http.Request) bool
	direct   *http.Transport // with a pool of its own, which holds no private connection
}

// NewPublic returns a round tripper that is otherwise like base.
func NewPublic(base http.RoundTripper, resolver Resolver) *Public {
	p := &Public{
		base:     base,
		resolver: resolver,
		proxied:  func(*http.Request) bool { return true },
		direct:   new(http.Transport),
	}
	t, ok := base.(*http.Transport)
	if !ok || t.DialTLSContext != nil || t.DialTLS != nil { //nolint:staticcheck // If it is set, it dials.
		return p
	}
	p.proxied = func(r *http.Request) bool {
		if t.Proxy == nil {
			return false
		}
		proxy, err := t.Proxy(r)
		return proxy != nil || err != nil
	}
	dial := t.DialContext
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	p.direct = t.Clone()
	p.direct.Proxy = nil
	p.direct.DialContext = func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		host, port, _ := net.SplitHostPort(address) // net/http has joined it.
		addrs, err := p.resolve(ctx, host)
		for _, addr := range addrs {
			conn, err = dial(ctx, network, net.JoinHostPort(addr.String(), port))
			if err == nil {
				break
			}
		}
		return conn, err
	}
	return p
}

// RoundTrip implements [http.RoundTripper].
func (p *Public) RoundTrip(r *http.Request) (*http.Response, error) {
	if !p.proxied(r) {
		return p.direct.RoundTrip(r)
	}
	if _, err := p.resolve(r.Context(), r.URL.Hostname()); err != nil {
		return nil, err
	}
	return p.base.RoundTrip(r)
}

// CloseIdleConnections closes those that are not base's.
func (p *Public) CloseIdleConnections() { p.direct.CloseIdleConnections() }

// resolve fails unless all of a host's addresses are public.
func (p *Public) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	addrs, err := p.resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	if len(addrs) == 0 || slices.ContainsFunc(addrs, func(a netip.Addr) bool { return !public(a) }) {
		return nil, fmt.Errorf("%s: %w", host, ErrPrivate)
	}
	return addrs, nil
}

func public(addr netip.Addr) bool {
	// NAT64 and 6to4 addresses lead to the IPv4 address within them.
	switch b := addr.As16(); {
	case netip.MustParsePrefix("64:ff9b::/96").Contains(addr):
		addr = netip.AddrFrom4([4]byte(b[12:]))
	case netip.MustParsePrefix("2002::/16").Contains(addr):
		addr = netip.AddrFrom4([4]byte(b[2:6]))
	case netip.MustParsePrefix("64:ff9b:1::/48").Contains(addr):
		return false
	}
	multiaddr, err := manet.FromIP(addr.Unmap().AsSlice())
	return err == nil && manet.IsPublicAddr(multiaddr)
}
