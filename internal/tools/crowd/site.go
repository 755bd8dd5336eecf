package crowd

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/swarm/health"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/internal/tools/crowd/browser"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
	"github.com/crowdcache/crowdcache/node"
)

const (
	// handshakeSize is about what a server sends to open a TLS connection, with a chain of two certificates.
	handshakeSize = 4000
	stunAnswer    = 32
	// A peer's defaults.
	storeSize, uploadLimit = 2 << 30, 128 << 20
	// nodeURL is the node of a site with the tag.
	nodeURL = "https://node.site.example"
	// pageMaxAge is how long such a site shares HTML that states no lifetime, as a front does.
	pageMaxAge = 30
)

// A server is one variant of the site, on a modelled line.
type server struct {
	cfg     Config
	line    *memnet.Line
	hosts   map[string]*memnet.Listener
	shim    *browser.Shim
	tag     string
	node    *node.Node
	closers []func()
}

// startServer returns a server that the caller must close, even with an error.
func startServer(cfg Config, variant string, content *Content) (*server, error) {
	s := &server{
		cfg:   cfg,
		line:  memnet.NewLine(netip.MustParseAddr("192.0.2.1"), cfg.Uplink, cfg.Uplink),
		hosts: map[string]*memnet.Listener{},
	}
	if variant == Plain {
		s.serve(content.origin, content)
		return s, nil
	}
	if !web.HasShim() {
		return s, errors.New(web.NoShim)
	}
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return s, err
	}
	if variant == Tag {
		return s, s.startWithTag(content, site.FormatKey(public), key)
	}
	return s, s.startInFront(content, site.FormatKey(public), key)
}

func (s *server) close() {
	for _, closer := range slices.Backward(s.closers) {
		closer()
	}
}

// startWithTag does what init says, and adds a route for the pages.
func (s *server) startWithTag(content *Content, public string, key ed25519.PrivateKey) error {
	origin := content.Origin()
	routes := []byte(`"routes": [`)
	for _, page := range content.pages {
		routes = fmt.Appendf(routes, `{"match": %q, "pageMaxAge": %d},`, page.URL, pageMaxAge)
	}
	text := s.settleConsent(sitefile.Tag(origin, public, nodeURL, nil))
	text = bytes.Replace(text, []byte(`"routes": [`), routes, 1)
	parsed, err := site.Parse("the run's site file", text, nil)
	if err != nil {
		return err
	}

	s.tag = `<script type="module" async src="` + nodeURL + `/crowdcache.js" data-site="/crowdcache.json" data-sw="/crowdcache-sw.js"></script>`
	content = content.withTag(s.tag, map[string]*file{
		"/crowdcache.json":  newFile("", http.Header{"Content-Type": {"application/json"}}, text),
		"/crowdcache-sw.js": newFile("", http.Header{"Content-Type": {"text/javascript"}, "Cache-Control": {"max-age=3600"}}, sitefile.Worker(nodeURL)),
	})
	if err := s.startNode(parsed, key, gateway.NewOrigins(content)); err != nil {
		return err
	}
	endpoint, _ := url.Parse(nodeURL) // It is valid.
	s.serve(content.origin, content)
	s.serve(endpoint, s.endpoint())
	s.shim = newShim(parsed, nodeURL, origin+"/crowdcache.json", origin+"/crowdcache-sw.js", nodeURL+"/crowdcache-sw.js")
	return nil
}

// startInFront is "crowdcache front" with --uplink.
func (s *server) startInFront(content *Content, public string, key ed25519.PrivateKey) error {
	text := s.settleConsent(sitefile.Front(content.Origin()+"/", public))
	parsed, err := site.Parse("the run's site file", text, nil)
	if err != nil {
		return err
	}
	options := front.Options{
		Site:     content.origin,
		Upstream: &url.URL{Scheme: "http", Host: "app.invalid"},
		Inject:   true,
		Surge:    s.cfg.Surge,
		Uplink:   surge.Link{Rate: s.cfg.Uplink, Stated: true},
		Log:      slog.New(slog.DiscardHandler),
	}
	origins := gateway.NewOrigins(content)
	options.WrapOrigins(origins)
	if err := s.startNode(parsed, key, origins); err != nil {
		return err
	}
	f := front.New(front.Config{
		Options:  options,
		Gateway:  gateway.New(gateway.Config{Engine: s.node.Engine(), Origins: origins, Metrics: uncounted{}, Log: options.Log}),
		Engine:   s.node.Engine(),
		Browsers: s.node.Browsers(),
		Endpoint: s.endpoint(),
		SiteFile: func() []byte { return text },
	})
	s.closers = append(s.closers, func() { _ = f.Close() })
	s.serve(content.origin, f)
	// A reverse proxy holds a lock while it writes, and to wait for a lock would stop the virtual clock.
	s.hosts[content.origin.Hostname()].Buffered = true
	s.shim, s.tag = frontShim(parsed, content)
	return nil
}

// frontShim returns where a node in front has the shim, and the tag that it adds.
func frontShim(parsed *site.Site, content *Content) (*browser.Shim, string) {
	origin, tag := content.Origin(), front.Options{Site: content.origin}.Tag()
	shim := newShim(parsed, origin+front.EndpointPath, origin+tag.SiteFile, origin+tag.Worker)
	shim.Front = true
	return shim, tag.Element("crowdcache.js", "")
}

func newShim(parsed *site.Site, node, siteFile string, workerScripts ...string) *browser.Shim {
	return &browser.Shim{
		Site:          parsed,
		Node:          node,
		SiteFile:      siteFile,
		Prompt:        node + web.VersionedPath("prompt.js"),
		Engine:        node + web.VersionedPath("engine.js"),
		WorkerScripts: workerScripts,
	}
}

// settleConsent has the owner grant it, unless some visitors are to decline.
func (s *server) settleConsent(siteFile []byte) []byte {
	if s.cfg.Consenting < 1 {
		return siteFile
	}
	return bytes.Replace(siteFile, []byte(`"consent": "ask"`), []byte(`"consent": "granted"`), 1)
}

func (s *server) startNode(parsed *site.Site, key ed25519.PrivateKey, origins *gateway.Origins) error {
	id, _ := multihash.Encode(append([]byte{8, 1, 18, 32}, key[ed25519.SeedSize:]...), multihash.IDENTITY) // as long as a real one
	host, err := new(memnet.Network).NewHost(peer.ID(id), 8*s.cfg.Uplink)
	if err != nil {
		return err
	}
	copies, _ := store.Open(new(store.Memory), storeSize) // Memory does not fail.
	s.node, err = node.New(node.Config{
		Host:        host,
		Site:        parsed,
		Store:       copies,
		Origin:      nethttp.Origin{RoundTripper: origins.Base},
		Log:         slog.New(slog.DiscardHandler),
		Count:       uncounted{}.CountBytes,
		UploadLimit: uploadLimit,
		Key:         key,
		Web:         node.Web{Serves: true, STUNPort: 443},
	})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() {
		now, cancel := context.WithCancel(context.Background())
		cancel()
		_, _ = s.node.Close(now), host.Close() // Neither has anything to save.
	})
	s.node.Join()
	return nil
}

func (s *server) endpoint() http.Handler {
	return web.Handler(web.Config{
		Attach:   s.node.Attach,
		Addrs:    func() []string { return nil },
		Health:   health.New(s.node.Started()),
		Memory:   math.MaxInt64, // The scenario does not depend on the machine that runs it.
		Refusals: refusal.NewCounter(slog.New(slog.DiscardHandler)),
	})
}

// serve answers for a host, in HTTP/1.1 and HTTP/2.
func (s *server) serve(origin *url.URL, handler http.Handler) {
	handshake := 0
	if origin.Scheme == "https" {
		handshake = handshakeSize
	}
	listener := s.line.Listen(handshake)
	s.hosts[origin.Hostname()] = listener
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetUnencryptedHTTP2(true)
	httpServer := &http.Server{
		Handler:           handler,
		Protocols:         protocols,
		ReadHeaderTimeout: 30 * time.Second,
		ErrorLog:          slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug),
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = httpServer.Serve(listener) }) // It ends with ErrServerClosed.
	s.closers = append(s.closers, func() {
		_ = httpServer.Close()
		serving.Wait()
	})
}

func (s *server) dial(ctx context.Context, from *memnet.Line, host string) (net.Conn, error) {
	listener, known := s.hosts[host]
	if !known {
		return nil, fmt.Errorf("%s is none of the site's hosts", host)
	}
	return listener.Dial(ctx, from, s.cfg.RTT)
}

// totals returns what the site has done so far.
func (s *server) totals() totals {
	var t totals
	t.paid, t.payload = s.line.Sent()
	if s.node != nil {
		t.messages = s.node.Browsers().Stats().Requests
	}
	return t
}

// uncounted stands for the metrics, which nobody reads here.
type uncounted struct{}

func (uncounted) CountRequest(string, policy.Outcome) {}
func (uncounted) CountBytes(policy.Source, int64)     {}
