package crowdcache

import (
	"context"
	"errors"
	"fmt"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Purge voids the swarm's copies of some URLs, whatever their cookies, headers and request
// bodies. Call it after the origin has changed them. The peer needs [Config.Key].
//
// It returns once another node has taken the purge, and does not wait for it to spread. That
// takes a second or two, and is best effort: docs/freshness.md says what it can miss.
// If any URL is malformed or matches no route, nothing is purged.
func (p *Peer) Purge(ctx context.Context, urls ...string) error {
	return p.purge(ctx, urls, func(url string) ([]digest.Key, error) {
		s := p.site()
		target, err := policy.URLTarget(s, url)
		return append(policy.ScopeTargets(s, url, target), target), err
	})
}

// PurgeTags is [Peer.Purge] for the responses that have any of some tags in their
// Surrogate-Key header.
func (p *Peer) PurgeTags(ctx context.Context, tags ...string) error {
	return p.purge(ctx, tags, func(tag string) ([]digest.Key, error) {
		target, err := policy.TagTarget(tag)
		return []digest.Key{target}, err
	})
}

func (p *Peer) purge(ctx context.Context, names []string, targetsOf func(string) ([]digest.Key, error)) error {
	if p.cfg.Key == nil {
		return errors.New("a purge must be signed; give the peer one of the site's keys")
	}
	var targets []digest.Key
	for _, name := range names {
		keys, err := targetsOf(name)
		if err != nil {
			return fmt.Errorf("cannot purge %q: %w", name, err)
		}
		targets = append(targets, keys...)
	}
	if err := p.node.Purge(ctx, targets); err != nil {
		return fmt.Errorf("the purge has not reached the swarm: %w", err)
	}
	return nil
}
