package crowdcache

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/strong/stronghttp"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// strong is a peer's part in the site's strong reads.
type strong struct {
	cluster *coherent.Cluster
	routes  *stronghttp.Routes
	// inside is set if the peer is the home or an edge. It stays set when the peer closes, so
	// that a write then fails, and does not go round the home.
	inside atomic.Bool
	// admitted has the credentials that have verified, by peer.
	admitted *lru.Table[peer.ID, []byte]

	mu     sync.Mutex
	closed bool
}

// newStrong leaves the peer outside until arrangeStrong.
func (p *Peer) newStrong() {
	cfg := coherent.Config{Host: p.host, Log: p.log, Admits: p.admits}
	if key := p.cfg.Key; key != nil {
		cfg.Credential = slices.Concat(public(key), ed25519.Sign(key, p.edgeClaim(p.host.ID())))
	}
	if p.cfg.tuneStrong != nil {
		p.cfg.tuneStrong(&cfg)
	}
	s := &p.strong
	s.cluster, s.admitted = coherent.New(cfg), lru.New[peer.ID, []byte](1024)
	s.routes = stronghttp.New(s.cluster, p.site, nethttp.Origin{RoundTripper: p.origin}, p.verbatim)
}

// arrangeStrong makes the peer the home if the site file names it, and else an edge if it has a
// key and listens.
func (p *Peer) arrangeStrong(cfg site.Strong) {
	home, _ := p2p.ParsePeer(cfg.Home) // It has been checked, or there is none.
	if home.ID != p.host.ID() && (p.cfg.Key == nil || p.cfg.ClientOnly) {
		home = peer.AddrInfo{}
	}
	s := &p.strong
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.cluster.Arrange(coherent.Layout{Home: home, Threshold: cfg.Threshold, Fixed: cfg.Fixed})
		s.inside.Store(home.ID != "")
		s.cluster.Invalidate() // By its last site file, this peer may have let writes go round the home.
	}
}

func (s *strong) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.cluster.Close()
	return nil
}

// edgeClaim is what a site key signs to make a peer an edge. A credential is that key, and
// then the signature.
func (p *Peer) edgeClaim(id peer.ID) []byte {
	return []byte("crowdcache edge\x00" + id.String() + "\x00" + p.cfg.Site.parsed.Name)
}

func (p *Peer) admits(id peer.ID, credential []byte) bool {
	if len(credential) != ed25519.PublicKeySize+ed25519.SignatureSize {
		return false
	}
	key, signature := credential[:ed25519.PublicKeySize], credential[ed25519.PublicKeySize:]
	if !p.site().HasKey(key) {
		return false
	}
	if known, _ := p.strong.admitted.Get(id); bytes.Equal(known, credential) {
		return true
	}
	valid := ed25519.Verify(key, p.edgeClaim(id), signature)
	if valid {
		p.strong.admitted.Put(id, credential, time.Hour)
	}
	return valid
}

// Cluster is how package sqlcache reaches the peer, without a word of it in this package's API.
func (t transport) Cluster() *coherent.Cluster { return t.peer.strong.cluster }
