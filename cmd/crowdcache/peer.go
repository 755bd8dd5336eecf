package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

type peerCmd struct {
	swarmFlags
	webFlags
	Data        string   `required:"" placeholder:"DIR" help:"The folder for the peer's copies, identity and known nodes. It is made if missing."`
	Listen      []string `placeholder:"MULTIADDR" help:"Where other peers reach this one, such as /ip4/0.0.0.0/tcp/4001 or /ip4/0.0.0.0/udp/4001/quic-v1. Repeatable. The default is a free port of each kind."`
	MDNS        bool     `name:"mdns" help:"Also find the site's peers on the local network, by multicast."`
	Key         string   `placeholder:"FILE" help:"A site key, which makes this peer a witness: it fetches for others and signs the result."`
	WitnessRate int      `default:"400" placeholder:"N" help:"The most fetches for other peers from one origin each second (default 400)."`
	Gateway     hostPort `placeholder:"HOST:PORT" help:"Serve --origin here, as a reverse proxy through the swarm."`
	Origin      string   `placeholder:"URL" help:"The origin behind --gateway, spelt as the site file's routes spell it."`
	Admin       hostPort `placeholder:"HOST:PORT" help:"Serve a dashboard, /status, /metrics and /healthz here. With no host, on loopback only."`
	Region      string   `placeholder:"NAME" help:"Where this node is. It then gives its demand at /demand.csv on --admin, for \"plan\"."`
	StoreSize   size     `default:"2GiB" placeholder:"SIZE" help:"The most that copies may take on disk (default 2GiB). A body over half of it is served but not kept."`
	UploadLimit size     `default:"128MiB" placeholder:"SIZE" help:"The most sent to other peers each second (default 128MiB)."`

	origin *url.URL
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
	return errors.Join(p.validate(), p.validateWeb())
}

func (p *peerCmd) Run(ctx context.Context, c console) (err error) {
	// A peer's live heap is a few MB, and its garbage is chunks, so the collector would
	// run many times a second. These pages are never touched, and only move its goal.
	defer runtime.KeepAlive(make([]byte, 16<<20))

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	cfg, err := p.config(c)
	if err != nil {
		return err
	}
	cfg.Data, cfg.Listen, cfg.MDNS, cfg.WitnessRate = p.Data, p.Listen, p.MDNS, p.WitnessRate
	cfg.StoreSize, cfg.UploadLimit, cfg.Region = int64(p.StoreSize), int64(p.UploadLimit), p.Region
	if p.Key != "" {
		cfg.Key, err = crowdcache.LoadKey(p.Key)
		if err != nil {
			return fmt.Errorf("--key: %w", err)
		}
	}
	// Every port is bound before any is served, so that /healthz speaks for all.
	web, gateway, admin := &endpoint{flag: "web", addr: p.Web}, &endpoint{flag: "gateway", addr: p.Gateway}, &endpoint{flag: "admin", addr: p.Admin}
	endpoints := slices.DeleteFunc([]*endpoint{web, gateway, admin}, func(e *endpoint) bool { return e.addr == "" })
	for _, e := range endpoints {
		e.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", string(e.addr))
		if err != nil {
			return fmt.Errorf("--%s: %w; choose a free port on one of this machine's addresses", e.flag, err)
		}
		defer e.listener.Close()
	}
	if p.Web != "" {
		cfg.Web, web.tls, err = p.openWeb(ctx, web.listener.Addr(), p.Data, cfg.Log)
		if err != nil {
			return err
		}
		defer cfg.Web.STUN.Close()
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
		web.handler = peer.WebHandler()
	}
	if p.origin != nil {
		gateway.handler = peer.Handler(p.origin)
	}
	servers, ctx := errgroup.WithContext(ctx)
	for _, e := range endpoints {
		servers.Go(func() error { return e.serve(ctx, cfg.Log) })
	}
	reload(ctx, hangups, p.Site, peer, cfg.Log)
	cfg.Log.Info("stopping")
	return servers.Wait()
}
