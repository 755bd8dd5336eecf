package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

type purgeCmd struct {
	swarmFlags
	Key      string     `required:"" env:"CROWDCACHE_PURGE_KEY" placeholder:"FILE" help:"One of the site's private keys, which signs the purge."`
	URLs     []string   `arg:"" optional:"" name:"url" help:"A URL at the origin, as the routes have it."`
	Discover []hostPort `env:"CROWDCACHE_PURGE_DISCOVER" placeholder:"NAME:PORT" help:"A DNS name for nodes to join through, and their --admin port. Repeatable."`
	Tag      []string   `env:"CROWDCACHE_PURGE_TAG" placeholder:"TAG" help:"Purge the responses that have this in their Surrogate-Key header. Repeatable."`
}

// AfterApply checks the flags.
func (p *purgeCmd) AfterApply() error {
	if len(p.URLs)+len(p.Tag) == 0 {
		return errors.New("there is nothing to purge; name a URL, or a --tag")
	}
	for _, url := range p.URLs {
		if _, err := parseURL(url); err != nil {
			return err
		}
	}
	for _, tag := range p.Tag {
		if _, err := policy.TagTarget(tag); err != nil {
			return fmt.Errorf("--tag: %q: %w", tag, err)
		}
	}
	return p.validate()
}

func (p *purgeCmd) Run(ctx context.Context, c console) (err error) {
	cfg, err := p.config(c)
	if err != nil {
		return err
	}
	cfg.Key, err = crowdcache.LoadKey(p.Key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	cfg.ClientOnly = true
	cfg.Discover = names(p.Discover)
	peer, err := crowdcache.Join(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, peer.Close()) }()
	if err := peer.Purge(ctx, p.URLs...); err != nil {
		return err
	}
	if err := peer.PurgeTags(ctx, p.Tag...); err != nil {
		return err
	}
	for _, url := range p.URLs {
		if strings.HasSuffix(url, "*") {
			fmt.Fprintf(c.err, "%s is one URL, and no pattern; to purge many, give them a Surrogate-Key and use --tag\n", url)
		}
	}
	_, err = fmt.Fprintln(c.out, "The swarm has taken the purge. It spreads in a second or two.")
	return err
}
