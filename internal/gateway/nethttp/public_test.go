package nethttp_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// A fakeNet resolves every name to its next answer, and notes dials without making any.
type fakeNet struct {
	answers []string
	dialled []string
}

var errFake = errors.New("nothing is dialled")

func (f *fakeNet) LookupNetIP(context.Context, string, string) (addrs []netip.Addr, err error) {
	for text := range strings.FieldsSeq(f.answers[0]) {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	f.answers = f.answers[1:]
	return addrs, nil
}

func (f *fakeNet) fetch(proxy *url.URL, publicOnly bool) error {
	base := &http.Transport{Proxy: http.ProxyURL(proxy), DialContext: func(_ context.Context, _, address string) (net.Conn, error) {
		f.dialled = append(f.dialled, address)
		return nil, errFake
	}}
	origin := nethttp.Origin{RoundTripper: base, Public: nethttp.NewPublic(base, f)}
	_, err := origin.Fetch(context.Background(), policy.Fetch{Method: "GET", URL: "http://a.example/", PublicOnly: publicOnly})
	return err
}

func TestPrivateAddressesAreNotDialled(t *testing.T) {
	for _, answer := range []string{
		"127.0.0.1", "10.0.0.1", "172.16.0.1", "192.168.0.1", "169.254.0.1", "100.64.0.1", "0.0.0.0", "224.0.0.1", "255.255.255.255",
		"::1", "::", "fe80::1", "fe80::1%eth0", "fd00::1", "ff02::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "64:ff9b:1::1", "2002:a00:1::",
		"11.0.0.1 10.0.0.1", "",
	} {
		for _, proxy := range []*url.URL{nil, {Scheme: "http", Host: "proxy.example:3128"}} {
			f := &fakeNet{answers: []string{answer}}
			if err := f.fetch(proxy, true); !errors.Is(err, nethttp.ErrPrivate) || f.dialled != nil {
				t.Errorf("%s: dialled %v, %v", answer, f.dialled, err)
			}
		}
	}
}

func TestTheAddressesCheckedAreThoseDialled(t *testing.T) {
	f := &fakeNet{answers: []string{"11.0.0.1 2600::1", "10.0.0.1"}}
	errs := []error{f.fetch(nil, true), f.fetch(nil, true), f.fetch(nil, false)}
	if !slices.Equal(f.dialled, []string{"11.0.0.1:80", "[2600::1]:80", "a.example:80"}) || !errors.Is(errs[1], nethttp.ErrPrivate) {
		t.Errorf("dialled %v: %v", f.dialled, errs)
	}
}
