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
	return p.purge(ctx, urls, func(url string) (digest.Key, error) { return policy.URLTarget(p.site(), url) })
}

// PurgeTags is [Peer.Purge] for the responses that have any of some tags in their
// Surrogate-Key header.
func (p *Peer) PurgeTags(ctx context.Context, tags ...string) error {
	return p.purge(ctx, tags, policy.TagTarget)
}

func (p *Peer) purge(ctx context.Context, names []string, target func(string) (digest.Key, error)) error {
	if p.cfg.Key == nil {
		return errors.New("a purge must be signed; give the peer one of the site's keys")
	}
	targets := make([]digest.Key, len(names))
	for i, name := range names {
		key, err := target(name)
		if err != nil {
			return fmt.Errorf("cannot purge %q: %w", name, err)
		}
		targets[i] = key
	}
	if err := p.node.Purge(ctx, targets); err != nil {
		return fmt.Errorf("the purge has not reached the swarm: %w", err)
	}
	return nil
}
