// Package crowdcache is a peer-to-peer HTTP cache: a site's visitors serve each
// other its content, so that a flash crowd brings its own capacity.
//
// [Join] starts a [Peer]. Its [Peer.Transport] puts an [http.Client] on the swarm,
// and its [Peer.Handler] is a reverse proxy through it. At the origin, [Sign]
// vouches for responses, so that peers need not trust each other.
//
// The swarm never breaks a request: whatever it cannot deliver in time comes from
// the origin. Each response's Cache-Status field says which it was, and why.
package crowdcache

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/admin"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/strong"
	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/node"
)

// A Peer is one member of a site's swarm. It is safe for concurrent use, and a
// process may run any number.
type Peer struct {
	cfg      Config // as it was at the start
	store    *store.Store
	host     *p2p.Host
	node     *node.Node
	strong   *strong.Member
	gateway  *gateway.Gateway
	front    *front.Front // nil without Config.Front
	metrics  *admin.Metrics
	tunnels  *task.Group
	health   *health.State
	refusals *refusal.Counter
	// siteFile is the one in force.
	siteFile atomic.Pointer[Site]

	closers []func() error // run in reverse
	close   func() error
}

// SetSite replaces the peer's site file. It refuses, and changes nothing, if the new one
// has another name or lacks the peer's own key.
func (p *Peer) SetSite(s *Site) error {
	if err := s.check(p.cfg.Key); err != nil {
		return err
	}
	if name := p.cfg.Site.parsed.Name; s.parsed.Name != name {
		return fmt.Errorf("the site's name is no longer %q, which makes it another swarm; restart the peer for that", name)
	}
	cfg := p.cfg
	cfg.Site = s
	bootstrap, err := cfg.bootstrap()
	if err != nil {
		return err
	}
	p.siteFile.Store(s)
	p.node.SetSite(s.parsed, bootstrap)
	p.strong.Configure(s.parsed)
	cfg.warn()
	return nil
}

// site returns the site file in force.
func (p *Peer) site() *site.Site { return p.node.Engine().Site() }

// Drain prepares the peer to be closed, and takes the given time unless ctx is done first. At once
// /readyz fails, and new browsers are refused. In the second half, when a load balancer has noticed,
// the attached browsers are sent to other nodes. All other requests are answered as before.
func (p *Peer) Drain(ctx context.Context, span time.Duration) {
	end := time.Now().Add(span)
	p.health.Drain()
	task.Sleep(ctx, span/2)
	p.node.Browsers().Dismiss(ctx, span/2)
	task.Sleep(ctx, time.Until(end))
}

// Close leaves the swarm, after up to three seconds for publishing what was last
// fetched. Shared bodies that are still being read end in an error, and later
// requests go straight to the origin.
func (p *Peer) Close() error { return p.close() }
