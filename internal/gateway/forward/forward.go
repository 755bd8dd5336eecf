// Package forward is the proxy that HTTP_PROXY names. What the site's routes name goes through the
// swarm. The rest passes through, and CONNECT is tunnelled, but only for clients that are trusted
// with that, so it is never an open proxy.
package forward

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"syscall"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

const dialTimeout = 30 * time.Second

var errOwnMachine = errors.New("a client on another machine may not reach this one's loopback or link-local addresses")

// Config is what a proxy needs.
type Config struct {
	Gateway *gateway.Gateway
	Site    func() *site.Site
	// Allow has the clients, besides those on this machine, that may ask for what no route names.
	Allow []netip.Prefix
	// Tasks owns the tunnels, which end when it is closed.
	Tasks *task.Group
	Log   *slog.Logger
}

type proxy struct {
	Config
	// shared answers through the swarm, and passes on what no route names.
	shared http.Handler
	// guarded passes on a request from another machine.
	guarded http.Handler
	tunnels *tunnels
}

// New returns a proxy.
func New(cfg Config) http.Handler {
	p := &proxy{Config: cfg, tunnels: newTunnels(cfg.Tasks)}
	p.shared = cfg.Gateway.Proxy(gateway.ProxyConfig{Relocate: p.relocate})
	p.guarded = &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.RawQuery = r.In.URL.RawQuery },
		Transport: &http.Transport{DialContext: dialer(false).DialContext, DisableCompression: true, DisableKeepAlives: true},
		ModifyResponse: func(resp *http.Response) error {
			resp.Header.Add("Cache-Status", policy.Forwarded(policy.NoRoute).CacheStatus())
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { refuseDial(w, err) },
		ErrorLog:     slog.NewLogLogger(cfg.Log.Handler(), slog.LevelWarn),
	}
	return p
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	isTunnel := r.Method == http.MethodConnect
	if !isTunnel && (r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Host == "") {
		http.Error(w, "crowdcache: this is a proxy for http and https URLs; name it in HTTP_PROXY, or use --gateway", http.StatusBadRequest)
		return
	}
	if !isTunnel {
		if u, routed := p.routed(r.URL); routed {
			p.shared.ServeHTTP(w, withURL(r, u))
			return
		}
	}

	client := forwarded.Parse(r.RemoteAddr)
	isLocal := client.IsLoopback()
	switch {
	case !isLocal && !slices.ContainsFunc(p.Allow, func(n netip.Prefix) bool { return n.Contains(client) }):
		http.Error(w, "crowdcache: no route names this, and this client is not in --proxy-allow", http.StatusForbidden)
	case isTunnel:
		p.tunnels.serve(w, r, dialer(isLocal))
	case isLocal:
		p.shared.ServeHTTP(w, r)
	default:
		p.guarded.ServeHTTP(w, r)
	}
}

// routed returns the URL by which a route names a request, if one does. An http URL that has no
// route stands for the https one that has: that is how a client shares an https origin.
func (p *proxy) routed(u *url.URL) (*url.URL, bool) {
	if p.hasRoute(u) {
		return u, true
	}
	secure := *u
	secure.Scheme = "https"
	return &secure, p.hasRoute(&secure)
}

func (p *proxy) hasRoute(u *url.URL) bool {
	canonical, err := digest.CanonicalURL(u.Scheme+"://"+u.Host+nethttp.Target(u), nil)
	return err == nil && p.Site().Route(canonical) != nil
}

func withURL(r *http.Request, u *url.URL) *http.Request {
	out := new(*r)
	out.URL = u
	return out
}

// relocate keeps a client that has asked by http on the swarm, when it is sent to an https URL that a route names.
func (p *proxy) relocate(r *http.Request, target *url.URL) (string, bool) {
	plain := *target
	plain.Scheme = "http"
	upgraded, routed := p.routed(&plain)
	asked, err := url.ParseRequestURI(r.RequestURI)
	askedByHTTP := err == nil && asked.Scheme == "http"
	return plain.String(), askedByHTTP && target.Scheme == "https" && routed && upgraded.Scheme == "https"
}

// dialer checks the very address that it dials, so a name that points at this machine gains nothing.
func dialer(forLocalClient bool) *net.Dialer {
	if forLocalClient {
		return &net.Dialer{Timeout: dialTimeout}
	}
	check := func(_, address string, _ syscall.RawConn) error {
		addr := forwarded.Parse(address)
		if !addr.IsValid() || addr.IsLoopback() || addr.IsUnspecified() || addr.IsLinkLocalUnicast() {
			return errOwnMachine
		}
		return nil
	}
	return &net.Dialer{Timeout: dialTimeout, Control: check}
}

func refuseDial(w http.ResponseWriter, err error) {
	if errors.Is(err, errOwnMachine) {
		http.Error(w, "crowdcache: "+errOwnMachine.Error(), http.StatusForbidden)
		return
	}
	http.Error(w, "crowdcache: the origin did not answer", http.StatusBadGateway)
}
