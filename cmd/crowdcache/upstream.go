package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/gateway/connlimit"
	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

const (
	// connectionsPerClient allows for a school or a mobile network behind one address.
	connectionsPerClient = 1024
	upstreamTimeout      = 10 * time.Second
)

// frontFlags are those that "peer --upstream" and "front" share.
type frontFlags struct {
	Surge          string    `group:"In front of a site" enum:"auto,always,never," default:"" placeholder:"MODE" help:"When newcomers load their first page from other visitors: auto (the default) as the link fills, always, or never."`
	Uplink         linkRate  `group:"In front of a site" placeholder:"RATE" help:"What the site's link carries. It says when a surge starts, and how fast newcomers are let in. The default is a guess of 100Mbit."`
	TrustedProxy   []network `group:"In front of a site" placeholder:"CIDR" help:"A proxy or load balancer whose X-Forwarded-For counts. Repeatable."`
	Redirect       hostPort  `group:"In front of a site" placeholder:"HOST:PORT" help:"Redirect plain HTTP from here to the site's https URL."`
	AccessLog      string    `group:"In front of a site" placeholder:"FILE" help:"Append a line for each request to this file, or with - to standard output. SIGHUP opens it again."`
	MaxConnections int       `group:"In front of a site" default:"16384" placeholder:"N" help:"The most connections that the gateway has open (default 16384)."`
}

func (f *frontFlags) proxies() forwarded.Proxies {
	var proxies forwarded.Proxies
	for _, n := range f.TrustedProxy {
		proxies = append(proxies, netip.Prefix(n))
	}
	return proxies
}

// validateFront checks the flags of a peer that stands in front of a site.
func (p *peerCmd) validateFront() error {
	if p.Upstream == "" {
		for flag, given := range map[string]bool{
			"inject": p.Inject, "surge": p.Surge != "", "redirect": p.Redirect != "", "access-log": p.AccessLog != "",
			"trusted-proxy": p.TrustedProxy != nil && p.Web == "" && p.Gateway == "",
		} {
			if given {
				return fmt.Errorf("--%s needs --upstream; add where the site really is, such as --upstream http://127.0.0.1:8000", flag)
			}
		}
		return nil
	}

	upstream, err := parseBareURL(p.Upstream)
	switch {
	case err != nil:
		return fmt.Errorf("--upstream: %w", err)
	case p.origin == nil:
		return errors.New("--upstream needs --origin and --gateway; add the site's public URL, and where to serve it")
	case strings.TrimSuffix(p.origin.Path, "/") != "":
		return fmt.Errorf("--origin: with --upstream it is the whole site, so %q can have no path; remove that", p.Origin)
	case nethttp.SameOrigin(upstream, p.origin):
		return errors.New("--upstream is the site's public URL, which leads back here; give the app's own address, such as http://127.0.0.1:8000")
	case p.Surge != "" && p.Surge != "never" && !p.Inject:
		return errors.New("--surge needs the shim in the site's pages; add --inject")
	case p.Redirect != "" && p.origin.Scheme != "https":
		return errors.New("--redirect leads to https, and the site's URL is http; drop it, or change the URL")
	case p.hasTLS() && p.origin.Scheme != "https":
		return errors.New("there is a certificate, and the site's URL is http; write it with https")
	case p.MaxConnections < 1:
		return errors.New("--max-connections: write 1 or more")
	}
	return nil
}

// parseBareURL reads a URL that has nothing after its host.
func parseBareURL(text string) (*url.URL, error) {
	u, err := parseURL(text)
	if err == nil && (u.RequestURI() != "/" || u.User != nil || u.Fragment != "") {
		return nil, fmt.Errorf("%q has more than a scheme, a host and a port; remove the rest", u.Redacted())
	}
	return u, err
}

func (p *peerCmd) frontConfig(access *accessLog) *crowdcache.Front {
	return &crowdcache.Front{
		URL:            p.Origin,
		Upstream:       p.Upstream,
		Inject:         p.Inject,
		Surge:          p.Surge,
		Uplink:         int64(p.Uplink),
		TrustedProxies: p.proxies(),
		AccessLog:      access.writer(),
	}
}

// standInFront prepares the two endpoints at which visitors reach the site.
func (p *peerCmd) standInFront(peer *crowdcache.Peer, gateway, redirect *endpoint, certs certificates, refusals *refusal.Counter) {
	gateway.handler = peer.FrontHandler()
	gateway.tls = certs.config
	redirect.handler = http.HandlerFunc(p.redirectToSite)
	if certs.acme != nil && redirect.listener != nil {
		redirect.handler = certs.acme.HTTPHandler(redirect.handler)
	}
	limits := connlimit.Limits{
		Total:     p.MaxConnections,
		PerClient: connectionsPerClient,
		Proxies:   append(p.proxies(), connlimit.Loopback()...),
		Refused:   func(client netip.Prefix) { refusals.Add(refusal.ConnectionAddress, "address", client) },
	}
	for _, e := range []*endpoint{gateway, redirect} {
		if tcp, bound := e.listener.(*net.TCPListener); bound {
			e.listener = connlimit.Listener(tcp, limits)
		}
	}
}

// redirectToSite keeps the method and the body, as a 308 does.
func (p *peerCmd) redirectToSite(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Location", "https://"+p.origin.Host+"/"+strings.TrimPrefix(nethttp.Target(r.URL), "/"))
	w.Header().Set("Connection", "close")
	w.WriteHeader(http.StatusPermanentRedirect)
}

// checkFront logs whatever will keep visitors from the site. The peer runs on, as the fault may pass.
func (p *peerCmd) checkFront(ctx context.Context, certs certificates, log *slog.Logger) {
	if p.Inject && p.origin.Scheme == "http" && !onThisMachine(p.origin) {
		log.Warn("browsers allow no service worker on plain http, so visitors will share nothing; serve the site over https")
	}
	if err := dialUpstream(ctx, p.Upstream); err != nil && ctx.Err() == nil {
		log.Error("the upstream does not answer, so visitors get 502 until it does; start the app, or correct --upstream",
			"upstream", p.Upstream, "error", err)
	}
	if certs.config != nil {
		certs.check(ctx, p.origin.Hostname(), log)
	}
}

// dialUpstream only connects, so that the app sees no request that no visitor has made.
func dialUpstream(ctx context.Context, upstream string) error {
	ctx, cancel := context.WithTimeout(ctx, upstreamTimeout)
	defer cancel()
	u, err := url.Parse(upstream)
	if err != nil {
		return err
	}
	dial := new(net.Dialer).DialContext
	if u.Scheme == "https" {
		dial = new(tls.Dialer).DialContext
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(u.Hostname(), portOf(u)))
	if err != nil {
		return err
	}
	return conn.Close()
}

func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}
