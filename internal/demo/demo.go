// Package demo runs a mashup site on loopback: its origin, a third party that knows
// nothing of crowdcache, and three nodes. web/demo is its page.
package demo

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/web"
)

const (
	nodeCount = 3
	// Each extra visitor has the page on a port of its own. That is another origin,
	// with its own storage, worker and engine.
	extraVisitors = 3
)

// The demo waits longer than a site would, as one machine plays every part.
const siteTemplate = `{
  "site": "demo",
  "keys": [%q],
  "nodes": [%q, %q, %q],
  "waitMs": 4000, "leaseWaitMs": 8000,
  "routes": [
    {"match": "%[5]s/photos/*"},
    {"match": "%[5]s/api/*", "ignoreParams": ["utm_*"]},
    {"match": "%[6]s/*", "maxAge": 600}
  ]
}
`

// A demo is what is running. Its servers are bound first and served last, since
// each needs the others' addresses.
type demo struct {
	origin, thirdParty *server
	nodes, visitors    []*server
	all                []*server
	peers              []*crowdcache.Peer
	serving            sync.WaitGroup
}

type server struct {
	http.Server
	listener net.Listener
	url      string
}

// Run calls ready with the page's URL, and serves until ctx is done.
func Run(ctx context.Context, ready func(url string)) (err error) {
	if !web.HasShim() {
		return errors.New(web.NoShim)
	}
	d := new(demo)
	defer func() { err = errors.Join(err, d.close()) }()
	if err := d.start(ctx); err != nil {
		return err
	}
	ready(d.origin.url + "/")
	<-ctx.Done()
	return nil
}

func (d *demo) start(ctx context.Context) error {
	for range 2 + nodeCount + extraVisitors {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		d.all = append(d.all, &server{listener: listener, url: "http://" + listener.Addr().String()})
	}
	d.origin, d.thirdParty, d.nodes, d.visitors = d.all[0], d.all[1], d.all[2:][:nodeCount], d.all[2+nodeCount:]

	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	siteFile := fmt.Appendf(nil, siteTemplate,
		crowdcache.PublicKey(key), d.nodes[0].url, d.nodes[1].url, d.nodes[2].url, d.origin.url, d.thirdParty.url)
	site, err := crowdcache.ParseSite(siteFile)
	if err != nil {
		return err
	}
	for _, node := range d.nodes {
		if err := d.join(ctx, node, site, key); err != nil {
			return err
		}
	}

	requests := new(counter)
	content, err := crowdcache.Sign(site, key, ownContent())
	if err != nil {
		return err
	}
	d.origin.Handler = d.page(siteFile, requests, requests.count(content))
	d.thirdParty.Handler = requests.count(thirdPartyContent())
	for _, v := range d.visitors {
		v.Handler = d.page(siteFile, requests, http.NotFoundHandler())
	}
	for _, s := range d.all {
		s.ReadHeaderTimeout = 30 * time.Second
		d.serving.Go(func() { _ = s.Serve(s.listener) }) // It ends when it is closed.
	}
	return nil
}

// join starts a node. The first is the witness, and the others join through it.
func (d *demo) join(ctx context.Context, node *server, site *crowdcache.Site, key ed25519.PrivateKey) error {
	stun, err := new(net.ListenConfig).ListenPacket(ctx, "udp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	cfg := crowdcache.Config{Site: site, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Key: key, Web: &crowdcache.Web{URL: node.url, STUN: stun}}
	if len(d.peers) > 0 {
		cfg.Key, cfg.Bootstrap = nil, d.peers[0].Status().Addrs
	}
	peer, err := crowdcache.Join(cfg)
	if err != nil {
		return errors.Join(err, stun.Close())
	}
	d.peers, node.Handler = append(d.peers, peer), peer.WebHandler()
	return nil
}

func (d *demo) close() (err error) {
	for _, s := range d.all {
		err = errors.Join(err, s.Close())
		_ = s.listener.Close() // in case it was never served
	}
	for _, peer := range d.peers {
		err = errors.Join(err, peer.Close())
	}
	d.serving.Wait()
	return err
}
