// Package demo runs a mashup site on loopback: its origin, a third party that knows
// nothing of crowdcache, and three nodes. Beside it is a throttled site with a node in front. web/demo has its pages.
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
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

const nodeCount = 3

// The demo waits longer than a site would, as one machine plays every part. It
// presumes consent, as every visitor is the person who started it.
//
// It lists one node. A node introduces only its own browsers to each other, and two
// visitors at different nodes would be served by those. Browsers learn of the others from it.
const siteTemplate = `{
  "site": "demo",
  "keys": [%q],
  "nodes": [%q],
  "consent": "granted",
  "waitMs": 4000, "leaseWaitMs": 8000,
  "routes": [
    {"match": "%[3]s/api/*", "ignoreParams": ["utm_*"]},
    {"match": "%[3]s/*"},
    {"match": "%[4]s/*", "maxAge": 3600}
  ]
}
`

// A demo is what is running. Its servers are bound first and served last, since
// each needs the others' addresses.
type demo struct {
	origin, thirdParty *server
	controls           *server
	nodes, all         []*server
	surge              *surge
	visitors           *visitors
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
	for range 6 + nodeCount {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		d.all = append(d.all, &server{listener: listener, url: "http://" + listener.Addr().String()})
	}
	d.origin, d.thirdParty, d.controls = d.all[0], d.all[1], d.all[2]
	d.surge = newSurge(d.all[3], d.all[4], d.all[5])
	d.nodes = d.all[6:]

	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	siteFile := fmt.Appendf(nil, siteTemplate,
		crowdcache.PublicKey(key), d.nodes[0].url, d.origin.url, d.thirdParty.url)
	site, err := crowdcache.ParseSite(siteFile)
	if err != nil {
		return err
	}
	for _, node := range d.nodes {
		if err := d.join(ctx, node, site, key); err != nil {
			return err
		}
	}

	content, err := d.site(siteFile)
	if err != nil {
		return err
	}
	signed, err := crowdcache.Sign(site, key, content)
	if err != nil {
		return err
	}
	atOrigin, atThirdParty := newCounter(signed), newCounter(thirdPartyContent())
	d.origin.Handler = atOrigin
	d.thirdParty.Handler = atThirdParty
	if err := d.surge.start(ctx, d.controls.url); err != nil {
		return err
	}
	d.visitors = newVisitors()
	d.controls.Handler = d.controlsHandler(atOrigin, atThirdParty)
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
	cfg := crowdcache.Config{
		Site:   site,
		Listen: []string{"/ip4/127.0.0.1/tcp/0"},
		Web:    &crowdcache.Web{URL: node.url, STUN: stun},
	}
	if len(d.peers) == 0 {
		cfg.Key = key
	} else {
		cfg.Bootstrap = d.peers[0].Status().Addrs
	}
	peer, err := crowdcache.Join(cfg)
	if err != nil {
		return errors.Join(err, stun.Close())
	}
	d.peers = append(d.peers, peer)
	node.Handler = peer.WebHandler()
	return nil
}

func (d *demo) close() (err error) {
	for _, s := range d.all {
		err = errors.Join(err, s.Close())
		_ = s.listener.Close() // in case it was never served
	}
	if d.visitors != nil {
		d.visitors.close()
	}
	if d.surge != nil {
		err = errors.Join(err, d.surge.close())
	}
	for _, peer := range d.peers {
		err = errors.Join(err, peer.Close())
	}
	d.serving.Wait()
	return err
}
