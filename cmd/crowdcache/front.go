package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

const usualAdmin = "127.0.0.1:4090"

// frontCmd is "peer --upstream --inject" with a default for everything.
type frontCmd struct {
	URL       string   `arg:"" help:"The site's public URL, such as https://example.com."`
	Upstream  string   `env:"CROWDCACHE_FRONT_UPSTREAM" required:"" placeholder:"URL" help:"Where the site really is, such as http://127.0.0.1:8000."`
	Data      string   `env:"CROWDCACHE_FRONT_DATA" default:"crowdcache-front" placeholder:"DIR" help:"The folder for the key, the site file and the copies (default crowdcache-front). It is made on the first run."`
	Gateway   hostPort `env:"CROWDCACHE_FRONT_GATEWAY" placeholder:"HOST:PORT" help:"Where to serve the site. The default is the URL's port."`
	Admin     hostPort `env:"CROWDCACHE_FRONT_ADMIN" placeholder:"HOST:PORT" help:"Where to serve the dashboard (default 127.0.0.1:4090)."`
	Listen    []string `env:"CROWDCACHE_FRONT_LISTEN" placeholder:"MULTIADDR" help:"Where other nodes, and \"purge\", reach this one. The default is a free port: on loopback, unless the node is one of several."`
	StoreSize size     `env:"CROWDCACHE_FRONT_STORE_SIZE" default:"2GiB" placeholder:"SIZE" help:"The most that copies may take on disk (default 2GiB)."`
	Site      string   `group:"One of several nodes" env:"CROWDCACHE_FRONT_SITE" placeholder:"FILE" help:"The site file that all the nodes have, in place of the one in --data."`
	Key       string   `group:"One of several nodes" env:"CROWDCACHE_FRONT_KEY" placeholder:"FILE" help:"The site key, likewise."`
	Bootstrap []string `group:"One of several nodes" env:"CROWDCACHE_FRONT_BOOTSTRAP" placeholder:"MULTIADDR" help:"Another node to join through. Repeatable."`
	SwarmKey  string   `group:"One of several nodes" env:"CROWDCACHE_FRONT_SWARM_KEY" placeholder:"FILE" help:"The key of a closed swarm, from \"keygen --swarm\"."`
	setFlags
	frontFlags
	tlsFlags
	logFlags

	peer peerCmd
}

// AfterApply works out the peer's flags, and checks them.
func (f *frontCmd) AfterApply() error {
	public, err := parseBareURL(f.URL)
	if err != nil {
		return err
	}
	switch {
	case f.Data == "":
		return errors.New("--data is empty; name a folder")
	case (f.Site == "") != (f.Key == ""):
		return errors.New("--site and --key go together; give both files from the folder that the first node has made")
	case len(f.Discover) > 0 && f.Key == "":
		return errors.New("with --discover each node would make a key of its own; give all the same --site and --key")
	}
	f.peer = peerCmd{
		swarmFlags: swarmFlags{
			Site:      cmp.Or(f.Site, filepath.Join(f.Data, "crowdcache.json")),
			Bootstrap: f.Bootstrap,
			SwarmKey:  f.SwarmKey,
			logFlags:  f.logFlags,
		},
		setFlags:    f.setFlags,
		tlsFlags:    f.tlsFlags,
		frontFlags:  f.frontFlags,
		Data:        filepath.Join(f.Data, "node"),
		Key:         cmp.Or(f.Key, filepath.Join(f.Data, "site.key")),
		Listen:      f.listen(),
		Gateway:     cmp.Or(f.Gateway, usualGateway(public)),
		Origin:      f.URL,
		Upstream:    f.Upstream,
		Inject:      true,
		Admin:       cmp.Or(f.Admin, usualAdmin),
		WitnessRate: witness.DefaultRate,
		StoreSize:   f.StoreSize,
		unasked:     map[string]bool{"admin": f.Admin == "", "redirect": f.Redirect == ""},
	}
	if public.Scheme == "https" {
		if err := f.chooseTLS(public); err != nil {
			return err
		}
	}
	return f.peer.AfterApply()
}

// listen keeps a node that is alone off the network.
func (f *frontCmd) listen() []string {
	switch {
	case len(f.Listen)+len(f.Announce) > 0:
		return f.Listen
	case len(f.Discover)+len(f.Bootstrap) > 0:
		// Over QUIC, the others would take seconds to see that its process has died.
		return []string{"/ip4/0.0.0.0/tcp/0"}
	}
	return []string{"/ip4/127.0.0.1/tcp/0"}
}

// usualGateway keeps a site that is for this machine off the network.
func usualGateway(site *url.URL) hostPort {
	if onThisMachine(site) {
		return hostPort(net.JoinHostPort(site.Hostname(), portOf(site)))
	}
	return hostPort(":" + portOf(site))
}

// chooseTLS decides where an https site's certificate is: with the given files, at a proxy, or to be had by ACME.
func (f *frontCmd) chooseTLS(site *url.URL) error {
	host := strings.ToLower(site.Hostname())
	switch behindProxy := f.TrustedProxy != nil; {
	case f.hasTLS() || f.TLSKey != "":
	case behindProxy && f.Gateway == "":
		return errors.New("with --trusted-proxy, that proxy has the certificate and the site's port; add where it is to reach " +
			"this node, such as --gateway 127.0.0.1:8080")
	case behindProxy:
		return nil
	case !strings.Contains(host, ".") || net.ParseIP(host) != nil:
		return fmt.Errorf("no CA gives a certificate for %s; give --tls-cert and --tls-key, or write the URL with http", host)
	default:
		f.peer.ACME = host
	}
	if f.Redirect == "" && f.Gateway == "" && portOf(site) == "443" {
		f.peer.Redirect = ":80"
	}
	return nil
}

func (f *frontCmd) Run(ctx context.Context, c console) error {
	log := f.logger(c)
	if err := f.prepare(log); err != nil {
		return err
	}
	if f.peer.ACME != "" {
		log.Info("the certificate is to come by ACME, under the CA's terms of service; if another proxy does TLS, give --trusted-proxy")
	}
	log.Info("standing in front of "+f.URL, "upstream", f.Upstream, "surge", cmp.Or(f.Surge, "auto"),
		"uplink", surge.FormatRate(cmp.Or(float64(f.Uplink), surge.UsualUplink)), "site-file", f.peer.Site)
	return f.peer.Run(ctx, c)
}

// prepare makes the key and the site file, unless an earlier run has.
func (f *frontCmd) prepare(log *slog.Logger) error {
	if err := os.MkdirAll(f.Data, 0o700); err != nil {
		return fmt.Errorf("--data: %w; name a folder that this user can write", err)
	}
	origin, _ := digest.CanonicalURL(f.URL, nil) // It has been checked.
	if f.Site != "" {
		return checkSiteFile(f.Site, origin)
	}
	if isMissing(f.peer.Key) {
		if !isMissing(f.peer.Site) {
			return fmt.Errorf("%s is missing; restore it, or remove %s too, and both will be made anew", f.peer.Key, f.peer.Site)
		}
		_, text, err := keyfile.New()
		if err == nil {
			err = create(f.peer.Key, text, 0o600)
		}
		if err != nil {
			return fmt.Errorf("--data: %w; name a folder that this user can write", err)
		}
		log.Info("made the site's key; keep it secret", "file", f.peer.Key)
	}

	if !isMissing(f.peer.Site) {
		return checkSiteFile(f.peer.Site, origin)
	}
	key, err := crowdcache.LoadKey(f.peer.Key)
	if err != nil {
		return err
	}
	if err := create(f.peer.Site, sitefile.Front(origin, crowdcache.PublicKey(key)), 0o644); err != nil {
		return fmt.Errorf("--data: %w; name a folder that this user can write", err)
	}
	log.Info("made the site file, which shares pages only among visitors who have no cookies but analytics'", "file", f.peer.Site)
	return nil
}

func isMissing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, os.ErrNotExist)
}

// checkSiteFile catches a folder that was made for another URL, with which nothing would be shared.
func checkSiteFile(path, origin string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("cannot read the site file: %w", err)
	}
	s, err := site.Parse(path, text, nil)
	if err != nil {
		return err
	}
	if !s.NamesHost(origin) {
		return fmt.Errorf("%s has no route for %s; correct its routes, or use another site's --data or --site", path, origin)
	}
	return nil
}
