package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

type proxyFlags struct {
	Proxy      hostPort  `group:"A proxy for any program" placeholder:"HOST:PORT" help:"Serve a forward proxy here, for HTTP_PROXY. With no host, on loopback only."`
	ProxyAllow []network `group:"A proxy for any program" placeholder:"CIDR" help:"Other machines that may use it for what no route names, and for CONNECT. Repeatable."`
}

// The widest networks that --proxy-allow takes. Anything wider is most of the internet.
const widestIPv4, widestIPv6 = 8, 7

func (f *proxyFlags) validateProxy() error {
	if strings.HasPrefix(string(f.Proxy), ":") {
		f.Proxy = "127.0.0.1" + f.Proxy
	}
	if len(f.ProxyAllow) > 0 && f.Proxy == "" {
		return errors.New("--proxy-allow needs --proxy; add where to serve it, such as --proxy 10.0.0.5:3128")
	}
	for _, n := range f.allowed() {
		isWideIPv6 := n.Addr().Is6() && (n.Bits() < widestIPv6 || n.Bits() < 32 && !n.Addr().IsPrivate() && !n.Addr().IsLinkLocalUnicast())
		if n.Addr().Is4() && n.Bits() < widestIPv4 || isWideIPv6 {
			return fmt.Errorf("--proxy-allow: %s would make an open proxy; name your own network, such as 10.0.0.0/8", n)
		}
	}
	return nil
}

func (f *proxyFlags) allowed() (networks []netip.Prefix) {
	for _, n := range f.ProxyAllow {
		networks = append(networks, netip.Prefix(n))
	}
	return networks
}

// ignoreOwnProxy keeps a peer that was started with HTTP_PROXY naming itself from sending its
// fetches to itself. It must be called before the first fetch, as net/http reads the variables once.
func ignoreOwnProxy(proxy *endpoint, log *slog.Logger) {
	if proxy.listener == nil {
		return
	}
	_, port := proxy.hostAndPort()
	for _, name := range []string{"HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "https_proxy"} {
		value := os.Getenv(name)
		if !strings.Contains(value, "://") {
			value = "http://" + value
		}
		u, err := url.Parse(value)
		if err == nil && u.Port() == port && isThisMachine(u.Hostname()) {
			log.Info(name + " names this peer's own --proxy, so the peer itself goes straight to the origins")
			_ = os.Unsetenv(name) // It fails only on a malformed name.
		}
	}
}

func isThisMachine(host string) bool {
	name, _ := os.Hostname() // Without one, only addresses are known.
	ip := net.ParseIP(host)
	if strings.EqualFold(host, "localhost") || strings.EqualFold(host, name) || ip.IsLoopback() || ip.IsUnspecified() {
		return true
	}
	addrs, _ := net.InterfaceAddrs()
	for _, addr := range addrs {
		if own, ok := addr.(*net.IPNet); ok && own.IP.Equal(ip) {
			return true
		}
	}
	return false
}
