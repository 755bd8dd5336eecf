// Package forwarded works out who a request's client is, behind the proxies that a site trusts.
package forwarded

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Proxies are the addresses whose X-Forwarded-For counts.
type Proxies []netip.Prefix

// Has reports whether an address is a trusted proxy's.
func (p Proxies) Has(addr netip.Addr) bool {
	return slices.ContainsFunc(p, func(prefix netip.Prefix) bool { return prefix.Contains(addr) })
}

// Client returns the address nearest to this server that is not a trusted proxy's. Anything
// further along X-Forwarded-For is only that client's word.
func (p Proxies) Client(r *http.Request) netip.Addr {
	client := Parse(r.RemoteAddr)
	if !p.Has(client) {
		return client
	}
	hops := strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")
	for _, hop := range slices.Backward(hops) {
		addr := Parse(strings.TrimSpace(hop))
		if !addr.IsValid() {
			break
		}
		client = addr
		if !p.Has(client) {
			break
		}
	}
	return client
}

// Handler gives next each request with its client as the RemoteAddr.
func (p Proxies) Handler(next http.Handler) http.Handler {
	if len(p) == 0 {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.Has(Parse(r.RemoteAddr)) {
			client := p.Client(r)
			r = r.WithContext(context.WithValue(r.Context(), viaProxyKey{}, true))
			r.RemoteAddr = netip.AddrPortFrom(client, 0).String()
		}
		next.ServeHTTP(w, r)
	})
}

// Distrust gives next each request without what its client says of earlier hops, unless that is a trusted proxy.
func (p Proxies) Distrust(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !p.Has(Parse(r.RemoteAddr)) {
			for _, name := range Fields() {
				delete(r.Header, name)
			}
		}
		next.ServeHTTP(w, r)
	})
}

// Fields returns the names of those in which proxies tell of earlier hops.
func Fields() [4]string {
	return [...]string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"}
}

type viaProxyKey struct{}

// ViaProxy reports whether [Proxies.Handler] has had a request from a trusted proxy.
func ViaProxy(r *http.Request) bool { return r.Context().Value(viaProxyKey{}) != nil }

// Parse reads an address with or without a port. It returns the zero address for anything else.
func Parse(text string) netip.Addr {
	addrPort, err := netip.ParseAddrPort(text)
	addr := addrPort.Addr()
	if err != nil {
		addr, _ = netip.ParseAddr(text)
	}
	return addr.Unmap().WithZone("")
}
