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
	Inject  bool
	Surge   surge.Mode
	Uplink  surge.Link
	Proxies forwarded.Proxies
	// AccessLog is optional.
	AccessLog io.Writer
	Log       *slog.Logger
}

// WrapOrigins makes a peer's requests for the site go to the upstream, and adds the tag to the responses.
func (o Options) WrapOrigins(origins *gateway.Origins) {
	origins.WrapFor(o.Site, upstream{site: o.Site, server: o.Upstream}.wrap)
	if o.Inject {
		origins.WrapFor(o.Site, inject.New(o.Tag(), o.Log).Wrap)
	}
	origins.MarkLoops(o.Upstream)
}

// Tag returns the tag that is added to pages.
func (o Options) Tag() inject.Tag {
	return inject.Tag{Site: o.Site, Files: EndpointPath + "/", SiteFile: siteFilePath, Worker: workerPath}
}

// Browsers are those that are attached to the node.
type Browsers interface {
	Stats() browsers.Stats
	Sent() int64
	Introduce(page digest.Key) (browsers.Introduction, error)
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
	cfg      Config
	handler  http.Handler
	proxy    http.Handler
	shim     *shimFiles
	arrivals *arrivals
	starter  *starter
	surge    *surge.Detector
	queue    *surge.Queue
	tasks    *task.Group

	sent       atomic.Int64
	turnedAway atomic.Int64
	unshared   *unshared
	access     *accessLog
}

// New returns a front, which the caller must close.
func New(cfg Config) *Front {
	f := &Front{
		cfg:      cfg,
		proxy:    cfg.Gateway.Proxy(gateway.ProxyConfig{Origin: cfg.Site, Public: true, Forwarded: setClientAddress}),
		shim:     newShimFiles(cfg.Endpoint, cfg.SiteFile),
		starter:  &starter{cfg: cfg},
		arrivals: newArrivals(cfg),
		tasks:    task.NewGroup(),
		unshared: newUnshared(),
		access:   &accessLog{out: cfg.AccessLog},
	}
	f.queue = surge.NewQueue(cfg.Uplink, f.totalSent)
	f.surge = surge.New(cfg.Surge, cfg.Uplink.Rate, f.logSurge)
	f.handler = cfg.Proxies.Handler(http.HandlerFunc(f.serveAndCount))
	f.tasks.Go(f.watchLink)
	f.tasks.Go(f.queue.Run)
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
		f.arrivals.referred.add(r, client)
		f.access.add(r, client)
	}()
	f.serve(client, r)
}

func (f *Front) serve(w *client, r *http.Request) {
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
	}
	if answered := f.receive(w, r); answered {
		return
	}
	done := f.queue.Track(forwarded.Parse(r.RemoteAddr))
	defer func() { done(w.bytes) }()
	f.proxy.ServeHTTP(w, r)
}

// ignoreReload lets a copy answer a visitor who reloads. In a surge many do, and each would reach the upstream.
func ignoreReload(r *http.Request) {
	if control := r.Header.Get("Cache-Control"); control == "max-age=0" || control == "no-cache" {
		r.Header.Del("Cache-Control")
	}
}

func (f *Front) totalSent() int64 { return f.sent.Load() + f.cfg.Browsers.Sent() }

func (f *Front) watchLink(ctx context.Context) {
	for {
		f.surge.Add(surge.Sample{At: time.Now(), Sent: f.totalSent(), Spared: f.starter.spared.Load()})
		f.queue.Observe(f.surge.State())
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
	// Waiting counts the newcomers in the queue, and TurnedAway those for whom its time ran out.
	Waiting    int
	TurnedAway int64
}

// Stats returns the present state.
func (f *Front) Stats() Stats {
	attached := f.cfg.Browsers.Stats()
	return Stats{
		Injects:    f.cfg.Inject,
		Surge:      f.surge.State(),
		Visitors:   attached.Attached,
		Sharing:    attached.Sharing,
		Sent:       f.totalSent(),
		FromPeers:  attached.FromPeers,
		StartPages: f.starter.served.Load(),
		Waiting:    f.queue.Waiting(),
		TurnedAway: f.turnedAway.Load(),
	}
}

// Unshared returns what has cost the most bytes of all that could not be shared, the heaviest first.
func (f *Front) Unshared() []Unshared { return f.unshared.heaviest() }

// SetSurge changes the surge mode.
func (f *Front) SetSurge(mode surge.Mode) { f.surge.SetMode(mode) }
