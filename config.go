package crowdcache

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

const (
	defaultDiskStore   = 2 << 30
	defaultMemoryStore = 64 << 20
	minStore           = 1 << 20
	defaultUploadLimit = 128 << 20
)

// Config describes a peer. Only Site is required.
type Config struct {
	Site *Site

	// Data is the folder for the peer's copies, identity and known nodes. If it
	// is empty, the peer keeps its copies in memory and nothing after Close.
	Data string
	// StoreSize caps the copies, in bytes: by default 2 GiB on disk, or 64 MiB in
	// memory. A body over half of it is kept only if it comes in slices.
	StoreSize int64

	// Listen has the multiaddrs at which other peers reach this one. The default
	// is a free TCP and a free QUIC port on every IPv4 interface.
	Listen []string
	// Announce has the multiaddrs that other peers are to dial, where those are not the ones that it
	// listens on or is seen at. The peer then counts as reachable.
	Announce []string
	// ClientOnly makes a peer that listens nowhere. It reads from the swarm and
	// hands over what it fetches, but serves nobody. It suits a short-lived program.
	ClientOnly bool
	// Bootstrap has nodes to join through, besides those in the site file.
	Bootstrap []string
	// Discover has more, each as HOST:PORT. Every address that DNS gives for the host is a node that
	// serves [Peer.AdminHandler] on that port. They are looked up every few seconds.
	Discover []string
	// MDNS also finds the site's peers on the local network, by multicast.
	MDNS bool
	// SwarmKey, 32 secret bytes, closes the swarm to peers without them. A closed
	// swarm runs over TCP only.
	SwarmKey []byte
	// UploadLimit bounds what is sent to other peers, in bytes a second. The
	// default is 128 MiB.
	UploadLimit int64

	// Key, one of the site's, makes the peer a witness: it fetches for other
	// peers and signs the result. It may also purge, and if it listens it is an edge
	// for strong reads. Serve counts do not bind it.
	Key ed25519.PrivateKey
	// EdgeKey, one of the site file's "edgeKeys" or "readKeys", makes a peer that listens an edge
	// for strong reads. It lets the peer sign and purge nothing.
	EdgeKey ed25519.PrivateKey
	// WitnessRate bounds the fetches that it makes for other peers from one origin,
	// in requests a second. The default is 400. One node may cause half of them, and
	// one browser an eighth.
	WitnessRate int

	// Web, if not nil, makes the peer a node for browsers. Serve counts do not
	// bind it.
	Web *Web

	// Front, if not nil, makes the peer the public face of a site.
	Front *Front

	// Region is where the peer is, under a name of the site's choosing. With one, it counts
	// its demand for "crowdcache plan".
	Region string

	// Origin reaches the origins. The default is like [http.DefaultTransport].
	// It must add nothing personal, such as a cookie: its responses are shared.
	Origin http.RoundTripper
	// Log receives warnings. The default is [slog.Default].
	Log *slog.Logger
}

func (c *Config) check() error {
	if err := c.Site.check(c.Key); err != nil {
		return err
	}
	if err := c.Web.check(); err != nil {
		return err
	}
	if err := c.Site.checkEdgeKey(c.EdgeKey); err != nil {
		return err
	}
	switch {
	case c.EdgeKey != nil && c.ClientOnly:
		return errors.New("an edge must listen; unset ClientOnly or EdgeKey")
	case c.Web != nil && c.ClientOnly:
		return errors.New("a node for browsers must listen; unset ClientOnly or Web")
	case c.Front != nil && c.Front.Inject && c.Web == nil:
		return errors.New("a front that injects the shim is a node for browsers; set Web")
	case c.MDNS && c.ClientOnly:
		return errors.New("mDNS needs an address to announce; unset ClientOnly or MDNS")
	case c.StoreSize != 0 && c.StoreSize < minStore:
		return fmt.Errorf("the store size is %d bytes; make it at least 1 MiB", c.StoreSize)
	case c.UploadLimit < 0:
		return errors.New("the upload limit is negative; give bytes a second, or 0 for the default")
	case c.WitnessRate < 0:
		return errors.New("the witness rate is negative; give requests a second, or 0 for the default")
	case c.SwarmKey != nil && len(c.SwarmKey) != keyfile.SwarmKeySize:
		return fmt.Errorf("the swarm key has %d bytes; it needs %d", len(c.SwarmKey), keyfile.SwarmKeySize)
	case c.ClientOnly && len(c.Listen) > 0:
		return errors.New("a ClientOnly peer listens nowhere; unset ClientOnly or Listen")
	case c.ClientOnly && len(c.Announce) > 0:
		return errors.New("a ClientOnly peer cannot be dialled; unset ClientOnly or Announce")
	}
	for _, name := range c.Discover {
		if host, _, err := net.SplitHostPort(name); err != nil || host == "" {
			return fmt.Errorf("cannot discover nodes at %q; write a name and the nodes' admin port, such as nodes.internal:4090", name)
		}
	}
	return nil
}

func (c *Config) setDefaults() {
	if len(c.Listen) == 0 && !c.ClientOnly {
		c.Listen = p2p.DefaultListen(c.SwarmKey != nil)
	}
	if c.Data == "" {
		c.StoreSize = cmp.Or(c.StoreSize, defaultMemoryStore)
	}
	c.StoreSize = cmp.Or(c.StoreSize, defaultDiskStore)
	c.Region = strings.TrimSpace(c.Region)
	c.UploadLimit = cmp.Or(c.UploadLimit, defaultUploadLimit)
	c.Log = cmp.Or(c.Log, slog.Default())
}

func (c *Config) bootstrap() (nodes []peer.AddrInfo, err error) {
	for _, addr := range slices.Concat(c.Bootstrap, c.Site.parsed.Bootstrap) {
		info, err := p2p.ParsePeer(addr)
		if err != nil {
			return nil, fmt.Errorf("bootstrap address %q: %w", addr, err)
		}
		nodes = append(nodes, info)
	}
	return p2p.Merge(nodes), nil
}

// warn logs what is allowed but probably not meant.
func (c *Config) warn() {
	s := c.Site.parsed
	if s.TrustsMembers() && c.SwarmKey == nil {
		c.Log.Warn(`a route has "trust": "members" and the swarm is open, so anyone who can reach a node can forge its content; ` +
			`close the swarm with a swarm key (--swarm-key)`)
	}
	if c.Front != nil && c.Front.Inject && c.Front.Surge != "never" && s.Consent == "page" {
		c.Log.Warn(`no visitor will get the start page in a surge, as the site's own pages are to ask for consent; ` +
			`put "consent": "ask" in the site file`)
	}
	if len(s.Keys) == 0 && slices.ContainsFunc(s.Routes, func(r *site.Route) bool { return !r.Members }) {
		c.Log.Warn(`the site file has no "keys", so its signed routes share only what a request pins; make one with "crowdcache keygen"`)
	}
}
