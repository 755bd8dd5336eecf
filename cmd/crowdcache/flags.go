package main

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// swarmFlags are the flags of every command that joins a swarm.
type swarmFlags struct {
	Site      string   `required:"" placeholder:"FILE" help:"The site file: which requests are shared, and whose signature counts."`
	Bootstrap []string `placeholder:"MULTIADDR" help:"A node to join through, besides those in the site file. Repeatable."`
	SwarmKey  string   `placeholder:"FILE" help:"The key of a closed swarm, from \"keygen --swarm\". Such a swarm runs over TCP only."`
	logFlags
}

type logFlags struct {
	LogLevel  string `enum:"debug,info,warn,error" default:"info" placeholder:"LEVEL" help:"The least that is logged: debug, info (the default), warn or error."`
	LogFormat string `enum:"text,json" default:"text" placeholder:"FORMAT" help:"Log lines as text (the default) or json."`
}

func (f *logFlags) logger(c console) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(f.LogLevel)) // The parser has checked it.
	options := &slog.HandlerOptions{Level: level}
	if f.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(c.err, options))
	}
	return slog.New(slog.NewTextHandler(c.err, options))
}

func (f *swarmFlags) validate() error {
	for _, addr := range f.Bootstrap {
		if _, err := p2p.ParsePeer(addr); err != nil {
			return fmt.Errorf("--bootstrap: %q: %w", addr, err)
		}
	}
	return nil
}

func (f *swarmFlags) config(c console) (cfg crowdcache.Config, err error) {
	cfg.Log = f.logger(c)
	cfg.Bootstrap = f.Bootstrap
	cfg.Site, err = crowdcache.LoadSite(f.Site)
	if err != nil {
		return cfg, fmt.Errorf("--site: %s", strings.ReplaceAll(err.Error(), "\n", "\n"+strings.Repeat(" ", len("crowdcache: --site: "))))
	}
	if f.SwarmKey != "" {
		cfg.SwarmKey, err = keyfile.ReadSwarm(f.SwarmKey)
		if err != nil {
			return cfg, fmt.Errorf("--swarm-key: %w", err)
		}
	}
	return cfg, nil
}

// A size is a number of bytes, such as 500MB or 2GiB.
type size int64

func (s *size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(strings.TrimSuffix(string(text), "/s"))
	if err != nil || n == 0 || n > math.MaxInt64 {
		return fmt.Errorf("%q is not a size above zero; write one such as 500MB or 2GiB", text)
	}
	*s = size(n)
	return nil
}

// A linkRate is bytes a second, written as 100Mbit.
type linkRate int64

func (r *linkRate) UnmarshalText(text []byte) error {
	bytes, err := surge.ParseRate(string(text))
	*r = linkRate(bytes)
	return err
}

// A network is written in CIDR notation, or as one address.
type network netip.Prefix

func (n *network) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if err != nil {
		addr, addrErr := netip.ParseAddr(string(text))
		if addrErr != nil {
			return fmt.Errorf("%q is not an address or a network; write one such as 10.0.0.0/8", text)
		}
		prefix = netip.PrefixFrom(addr, addr.BitLen())
	}
	*n = network(prefix)
	return nil
}

// A hostPort is a TCP address to listen on.
type hostPort string

func (a *hostPort) UnmarshalText(text []byte) error {
	if len(text) == 0 { // an empty environment variable
		return nil
	}
	_, port, err := net.SplitHostPort(string(text))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%q is not HOST:PORT; write both, as in 127.0.0.1:8080 or example.com:8080", text)
	}
	*a = hostPort(text)
	return nil
}

// parseURL reads an absolute http or https URL.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err == nil {
		bare := url.URL{Scheme: u.Scheme, Host: u.Host}
		_, err = digest.CanonicalURL(bare.String(), nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%q is not an http or https URL; write one such as https://example.com", text)
	}
	return u, nil
}
