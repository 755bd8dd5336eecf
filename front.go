package crowdcache

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
)

// Front describes a peer that stands in front of a site, and serves it with [Peer.FrontHandler].
// docs/front.md says what visitors and the app then see.
type Front struct {
	// URL is the site's public one, such as https://example.com. Routes, keys and the Host header use it.
	URL string
	// Upstream is where the site really is, such as http://127.0.0.1:8000. All that the
	// peer fetches from URL comes from there.
	Upstream string
	// Inject adds the shim's tag to pages, and serves the shim. Set [Config.Web] too.
	Inject bool
	// Surge says when newcomers load their first page from other visitors: "auto", "always" or
	// "never". It needs Inject, and is then "auto" by default.
	Surge string
	// Uplink is what the site's link carries, in bytes a second. It says when an automatic surge
	// starts, and how fast newcomers are let in. With 0 it is guessed to be at least 100 Mbit/s.
	Uplink int64
	// TrustedProxies are the addresses whose X-Forwarded-For counts.
	TrustedProxies []netip.Prefix
	// AccessLog, if not nil, is sent a line for each request.
	AccessLog io.Writer
}

// options checks f.
func (f *Front) options(log *slog.Logger) (front.Options, error) {
	site, siteErr := parseOrigin("the site's URL", f.URL)
	upstream, upstreamErr := parseOrigin("the upstream", f.Upstream)
	usual := surge.Never
	if f.Inject {
		usual = surge.Auto
	}
	mode, modeErr := surge.ParseMode(cmp.Or(f.Surge, string(usual)))
	switch err := errors.Join(siteErr, upstreamErr, modeErr); {
	case err != nil:
		return front.Options{}, err
	case mode != surge.Never && !f.Inject:
		return front.Options{}, errors.New("a surge needs the shim in the site's pages; set Inject")
	case f.Uplink < 0:
		return front.Options{}, errors.New("the uplink is negative; give bytes a second, or 0 for the default")
	}
	return front.Options{
		Site:      site,
		Upstream:  upstream,
		Inject:    f.Inject,
		Surge:     mode,
		Uplink:    surge.Link{Rate: cmp.Or(float64(f.Uplink), surge.UsualUplink), Stated: f.Uplink > 0},
		Proxies:   f.TrustedProxies,
		AccessLog: f.AccessLog,
		Log:       log,
	}, nil
}

// parseOrigin reads a URL that has nothing after its host, and returns it as browsers spell it.
func parseOrigin(name, text string) (*url.URL, error) {
	canonical, err := digest.CanonicalURL(text, nil)
	if err != nil {
		return nil, fmt.Errorf("%s %q: %w", name, text, err)
	}
	u, err := url.Parse(canonical)
	if err != nil || u.RequestURI() != "/" {
		return nil, fmt.Errorf("%s %q has a path or a query; give only its scheme, host and port", name, text)
	}
	u.Path = ""
	return u, nil
}

// FrontHandler serves the site of [Config.Front] to its visitors. Without one it answers 404.
func (p *Peer) FrontHandler() http.Handler {
	if p.front == nil {
		return http.NotFoundHandler()
	}
	return p.front
}

// FrontStatus is the part of a [Status] about standing in front.
type FrontStatus struct {
	// SurgeMode is "auto", "always" or "never", and Surge whether the site is in one.
	SurgeMode string `json:"surgeMode"`
	Surge     bool   `json:"surge"`
	// Sharing counts the attached browsers that share.
	Sharing int `json:"sharing"`
	// SentBytes is what the site has sent to visitors. PeerBytes is what they say that they have had from each other.
	SentBytes  int64 `json:"sentBytes"`
	PeerBytes  int64 `json:"peerBytes"`
	StartPages int64 `json:"startPages"`
	// Waiting counts the newcomers who wait for their turn, and TurnedAway those who have waited in vain.
	Waiting    int   `json:"waiting"`
	TurnedAway int64 `json:"turnedAway"`
}

func (p *Peer) frontStatus() *FrontStatus {
	if p.front == nil {
		return nil
	}
	s := p.front.Stats()
	return &FrontStatus{
		SurgeMode:  string(s.Surge.Mode),
		Surge:      s.Surge.On,
		Sharing:    s.Sharing,
		SentBytes:  s.Sent,
		PeerBytes:  s.FromPeers,
		StartPages: s.StartPages,
		Waiting:    s.Waiting,
		TurnedAway: s.TurnedAway,
	}
}
