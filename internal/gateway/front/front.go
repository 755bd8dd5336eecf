// Package front makes a node a site's public face. In calm it is a caching reverse proxy that adds
// the shim's tag. In a surge it answers a newcomer with a start page, which loads the real one from
// other visitors.
//
// [Front.serve] is the way of a request. docs/front.md describes it for a site's owner.
package front

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
)

// Options are the owner's.
type Options struct {
	// Site is the public URL, and Upstream where the site really is. Neither has a path.
	Site, Upstream *url.URL
	// Inject adds the tag to pages, and serves the shim. Without it there is no surge.
	Inject bool
	Surge  surge.Mode
	// Uplink is what the site's link carries, in bytes a second.
	Uplink  float64
	Proxies forwarded.Proxies
	// AccessLog is optional.
	AccessLog io.Writer
	Log       *slog.Logger
}

// WrapOrigins makes a peer's requests for the site go to the upstream, and adds the tag to the responses.
func (o Options) WrapOrigins(origins *gateway.Origins) {
	origins.WrapFor(o.Site, upstream{site: o.Site, server: o.Upstream}.wrap)
	if o.Inject {
		origins.WrapFor(o.Site, inject.New(o.tag(), o.Log).Wrap)
	}
	origins.MarkLoops(o.Upstream)
}

func (o Options) tag() inject.Tag {
	return inject.Tag{Site: o.Site, Files: EndpointPath + "/", SiteFile: siteFilePath, Worker: workerPath}
}

// Browsers are those that are attached to the node.
type Browsers interface {
	Stats() browsers.Stats
	Holders(page digest.Key) (ids []wire.PeerID, stunPort int)
}

// Config is what a [Front] needs.
type Config struct {
	Options
	Gateway  *gateway.Gateway
	Engine   *engine.Engine
	Browsers Browsers
	// Endpoint is the node's endpoint for browsers.
	Endpoint http.Handler
	// SiteFile returns the text of the site file in force.
	SiteFile func() []byte
}

// A Front is an [http.Handler]. It is safe for concurrent use.
type Front struct {
	cfg     Config
	handler http.Handler
	proxy   http.Handler
	shim    *shimFiles
	starter *starter
	surge   *surge.Detector
	tasks   *task.Group

	sent     atomic.Int64
	unshared *unshared
	access   *accessLog
}

// New returns a front, which the caller must close.
func New(cfg Config) *Front {
	f := &Front{
		cfg:      cfg,
		proxy:    cfg.Gateway.Proxy(gateway.ProxyConfig{Origin: cfg.Site, Public: true, Forwarded: setClientAddress}),
		shim:     newShimFiles(cfg.Endpoint, cfg.SiteFile),
		starter:  newStarter(cfg),
		tasks:    task.NewGroup(),
		unshared: newUnshared(),
		access:   &accessLog{out: cfg.AccessLog},
	}
	f.surge = surge.New(cfg.Surge, cfg.Uplink, f.logSurge)
	f.handler = cfg.Proxies.Handler(http.HandlerFunc(f.serveAndCount))
	f.tasks.Go(f.watchLink)
	return f
}

// Close stops watching the link. It never fails.
func (f *Front) Close() error {
	f.tasks.Close()
	return nil
}

func (f *Front) ServeHTTP(w http.ResponseWriter, r *http.Request) { f.handler.ServeHTTP(w, r) }

func (f *Front) serveAndCount(w http.ResponseWriter, r *http.Request) {
	client := newClient(w, r, &f.sent)
	// A response that breaks off ends in a panic, and counts all the same.
	defer func() {
		client.finish()
		f.unshared.add(r, client)
		f.access.add(r, client)
	}()
	f.serve(client, r)
}

func (f *Front) serve(w http.ResponseWriter, r *http.Request) {
	if f.cfg.Inject {
		if isShimPath(r.URL.Path) {
			f.shim.ServeHTTP(w, r)
			return
		}
		if isProbe(r) {
			f.answerProbe(w, r)
			return
		}
	}
	if f.surge.On() && r.Method == http.MethodGet {
		ignoreReload(r)
		if started := f.starter.serve(w, r); started {
			return
		}
	}
	f.proxy.ServeHTTP(w, r)
}

// ignoreReload lets a copy answer a visitor who reloads. In a surge many do, and each would reach the upstream.
func ignoreReload(r *http.Request) {
	if control := r.Header.Get("Cache-Control"); control == "max-age=0" || control == "no-cache" {
		r.Header.Del("Cache-Control")
	}
}

func (f *Front) watchLink(ctx context.Context) {
	for {
		sent := f.sent.Load() + f.cfg.Browsers.Stats().Sent
		f.surge.Add(surge.Sample{At: time.Now(), Sent: sent, Spared: f.starter.spared.Load()})
		if !task.Sleep(ctx, surge.Interval) {
			return
		}
	}
}

func (f *Front) logSurge(s surge.State) {
	message := "the surge is over, and newcomers get pages from this server again"
	if s.On {
		message = "a surge has started, so newcomers load their first page from other visitors"
	}
	f.cfg.Log.Info(message, "mode", s.Mode, "sending", surge.FormatRate(s.Sending), "uplink", surge.FormatRate(s.Uplink))
}

// Stats is a front's state at one moment.
type Stats struct {
	// Injects is false if the front only proxies.
	Injects bool
	Surge   surge.State
	// Visitors counts the browsers that are attached, and Sharing those that share.
	Visitors, Sharing int
	// Sent is the bytes that the site has sent to visitors, and FromPeers what they say
	// that they have had from each other.
	Sent, FromPeers int64
	StartPages      int64
}

// Stats returns the present state.
func (f *Front) Stats() Stats {
	attached := f.cfg.Browsers.Stats()
	return Stats{
		Injects:    f.cfg.Inject,
		Surge:      f.surge.State(),
		Visitors:   attached.Attached,
		Sharing:    attached.Sharing,
		Sent:       f.sent.Load() + attached.Sent,
		FromPeers:  attached.FromPeers,
		StartPages: f.starter.served.Load(),
	}
}

// Unshared returns what has cost the most bytes of all that could not be shared, the heaviest first.
func (f *Front) Unshared() []Unshared { return f.unshared.heaviest() }

// SetSurge changes the surge mode.
func (f *Front) SetSurge(mode surge.Mode) { f.surge.SetMode(mode) }
