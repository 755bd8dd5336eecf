package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache"
	adminpages "github.com/crowdcache/crowdcache/internal/admin"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

type peerCmd struct {
	swarmFlags
	webFlags
	tlsFlags
	frontFlags
	proxyFlags
	setFlags
	Data        string   `required:"" placeholder:"DIR" help:"The folder for the peer's copies, identity and known nodes. It is made if missing."`
	Listen      []string `placeholder:"MULTIADDR" help:"Where other peers reach this one, such as /ip4/0.0.0.0/tcp/4001 or /ip4/0.0.0.0/udp/4001/quic-v1. Repeatable. The default is a free port of each kind."`
	MDNS        bool     `name:"mdns" help:"Also find the site's peers on the local network, by multicast."`
	Key         string   `placeholder:"FILE" help:"A site key, which makes this peer a witness: it fetches for others and signs the result."`
	EdgeKey     string   `placeholder:"FILE" help:"One of the site file's \"edgeKeys\" or \"readKeys\", which makes this peer an edge for strong reads. It signs nothing."`
	WitnessRate int      `default:"400" placeholder:"N" help:"The most fetches for other peers from one origin each second (default 400)."`
	Gateway     hostPort `placeholder:"HOST:PORT" help:"Serve --origin here, as a reverse proxy through the swarm."`
	Origin      string   `placeholder:"URL" help:"The origin behind --gateway, spelt as the site file's routes spell it."`
	Admin       hostPort `placeholder:"HOST:PORT" help:"Serve a dashboard, /status, /metrics, /healthz and /readyz here. With no host, on loopback only."`
	Region      string   `placeholder:"NAME" help:"Where this node is. It then gives its demand at /demand.csv on --admin, for \"plan\"."`
	StoreSize   size     `default:"2GiB" placeholder:"SIZE" help:"The most that copies may take on disk (default 2GiB). A body over half of it is kept only if it comes in slices."`
	UploadLimit size     `default:"128MiB" placeholder:"SIZE" help:"The most sent to other peers each second (default 128MiB)."`

	Upstream string `group:"In front of a site" placeholder:"URL" help:"Where --origin really is, such as http://127.0.0.1:8000. --origin is then the site's public URL, which --gateway serves to browsers."`
	Inject   bool   `group:"In front of a site" help:"Add the shim's tag to the site's HTML, and serve the shim, the site file and the worker on --gateway."`

	origin *url.URL
	// unasked has the endpoints that the peer can do without, by their flags.
	unasked map[string]bool
}

// AfterApply checks the flags against each other.
func (p *peerCmd) AfterApply() (err error) {
	for _, addr := range p.Listen {
		if _, err := p2p.ParseListen(addr, p.SwarmKey != ""); err != nil {
			return fmt.Errorf("--listen: %q: %w", addr, err)
		}
	}
	switch {
	case p.Data == "":
		return errors.New("--data is empty; name a folder")
	case p.WitnessRate < 1:
		return errors.New("--witness-rate: write 1 or more requests a second")
	case p.StoreSize < 1<<20:
		return fmt.Errorf("--store-size is %d bytes; write 1MiB or more, with its unit", p.StoreSize)
	case p.Gateway != "" && p.Origin == "":
		return errors.New("--gateway needs --origin; add the URL that it stands in for, such as --origin https://example.com")
	case p.Gateway == "" && p.Origin != "":
		return errors.New("--origin needs --gateway; add where to serve it, such as --gateway 127.0.0.1:8080")
	case p.STUN != "" && p.Web == "" && !p.Inject:
		return errors.New("--stun is for browsers; add --web or --inject")
	case p.Origin != "":
		p.origin, err = parseURL(p.Origin)
		if err != nil {
			return fmt.Errorf("--origin: %w", err)
		}
		if p.origin.User != nil || p.origin.RawQuery != "" || p.origin.Fragment != "" {
			return fmt.Errorf("--origin: %q may have a path, but no user name, query or fragment; remove that part", p.origin.Redacted())
		}
	}
	if strings.HasPrefix(string(p.Admin), ":") {
		p.Admin = "127.0.0.1" + p.Admin
	}
	for flag, value := range map[string]string{"tls-cert": p.TLSCert, "acme": p.ACME} {
		if value != "" && p.Web == "" && p.Upstream == "" {
			return fmt.Errorf("--%s needs --web or --upstream; add where to serve browsers, such as --web :443", flag)
		}
	}
	return errors.Join(p.validate(), p.validateWeb(), p.validateTLS(), p.validateFront(), p.validateProxy(), p.validateSet())
}

func (p *peerCmd) Run(ctx context.Context, c console) (err error) {
	background := task.NewGroup()
	defer background.Close()
	background.Go(paceCollector)
	defer limitMemory()()

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	cfg, err := p.peerConfig(c)
	if err != nil {
		return err
	}
	certs, err := p.certificates(p.Data, cfg.Log)
	if err != nil {
		return err
	}

	// Every port is bound before any is served, so that /healthz speaks for all.
	web := &endpoint{flag: "web", addr: p.Web, tls: certs.config}
	gateway := &endpoint{flag: "gateway", addr: p.Gateway}
	redirect := &endpoint{flag: "redirect", addr: p.Redirect, optional: p.unasked["redirect"]}
	admin := &endpoint{flag: "admin", addr: p.Admin, optional: p.unasked["admin"]}
	proxy := &endpoint{flag: "proxy", addr: p.Proxy}
	endpoints, err := bind(ctx, cfg.Log, web, gateway, proxy, redirect, admin)
	if err != nil {
		return err
	}
	defer closeAll(endpoints)
	ignoreOwnProxy(proxy, cfg.Log)
	cfg.Web, err = p.openBrowsers(ctx, web, gateway, cfg.Log)
	if err != nil {
		return err
	}
	if cfg.Web != nil && cfg.Web.STUN != nil {
		defer cfg.Web.STUN.Close()
	}
	access, err := openAccessLog(p.AccessLog, c.out)
	if err != nil {
		return err
	}
	defer access.close()
	if p.Upstream != "" {
		cfg.Front = p.frontConfig(access)
	}

	peer, err := crowdcache.Join(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, peer.Close()) }()
	status := peer.Status()
	cfg.Log.Info("peer started", "site", status.Site, "id", status.ID, "witness", cfg.Key != nil, "objects", status.Objects)
	for _, addr := range status.Addrs {
		cfg.Log.Info("other peers can join with", "bootstrap", addr)
	}

	admin.handler = peer.AdminHandler()
	if p.Web != "" {
		web.handler = p.proxies().Handler(peer.WebHandler())
	}
	if p.Proxy != "" {
		proxy.handler = peer.ProxyHandler(p.allowed()...)
	}
	switch {
	case p.Upstream != "":
		p.standInFront(peer, gateway, redirect, certs, adminpages.RefusalsOf(admin.handler))
	case p.origin != nil:
		gateway.handler = p.proxies().Distrust(peer.Handler(p.origin))
	}

	// The servers outlast the signal to stop, for as long as the peer drains.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopServing()
	servers, serving := errgroup.WithContext(serving)
	for _, e := range endpoints {
		servers.Go(func() error { return e.serve(serving, p.Grace, cfg.Log) })
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(serving, stop)

	var checks sync.WaitGroup
	defer checks.Wait()
	checks.Go(func() { checkSTUN(ctx, cfg.Web, cfg.Log) })
	if p.Upstream != "" {
		checks.Go(func() { p.checkFront(ctx, certs, cfg.Log) })
	}
	reload(ctx, hangups, p.Site, peer, access, cfg.Log)
	p.drain(serving, peer, cfg.Log)
	stopServing()
	return servers.Wait()
}

func (p *peerCmd) peerConfig(c console) (crowdcache.Config, error) {
	cfg, err := p.config(c)
	if err != nil {
		return cfg, err
	}
	cfg.Data = p.Data
	cfg.Listen = p.Listen
	cfg.MDNS = p.MDNS
	cfg.WitnessRate = p.WitnessRate
	cfg.StoreSize = int64(p.StoreSize)
	cfg.UploadLimit = int64(p.UploadLimit)
	cfg.Region = p.Region
	p.configure(&cfg)
	if p.EdgeKey != "" {
		cfg.EdgeKey, err = crowdcache.LoadKey(p.EdgeKey)
		if err != nil {
			return cfg, fmt.Errorf("--edge-key: %w", err)
		}
	}
	if p.Key != "" {
		cfg.Key, err = crowdcache.LoadKey(p.Key)
		if err != nil {
			return cfg, fmt.Errorf("--key: %w", err)
		}
	}
	return cfg, nil
}

// openBrowsers returns how the node takes browsers, or nil if it takes none.
func (p *peerCmd) openBrowsers(ctx context.Context, webPort, gateway *endpoint, log *slog.Logger) (*crowdcache.Web, error) {
	if p.Web == "" && !p.Inject {
		return nil, nil
	}
	if !web.HasShim() {
		if p.Inject {
			return nil, errors.New(web.NoShim)
		}
		log.Warn(web.NoShim)
	}
	if p.Web == "" {
		stun, err := p.listenSTUN(ctx, gateway, log)
		return &crowdcache.Web{URL: strings.TrimSuffix(p.Origin, "/") + front.EndpointPath, STUN: stun}, err
	}
	stun, err := p.listenSTUN(ctx, webPort, log)
	return &crowdcache.Web{URL: p.webURL(webPort, p.tlsFlags, log), STUN: stun}, err
}
