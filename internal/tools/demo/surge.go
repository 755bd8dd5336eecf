package demo

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache"
)

// linkRate is what each of the two busy sites can send, in bytes a second.
const linkRate = 1e6 / 8

const surgeSiteTemplate = `{
  "site": "demo in front",
  "keys": [%q],
  "consent": "granted",
  "waitMs": 4000,
  "routes": [{"match": "%s/*"}]
}
`

// A surge is one story behind two slow links: as it is, and with a node in front.
type surge struct {
	app          *server
	plain, front *side
	peer         *crowdcache.Peer
}

// A side is a site, and what its latest visitor waited.
type side struct {
	*server
	link   *throttle
	loadMs atomic.Int64
}

func newSurge(app, plain, front *server) *surge {
	return &surge{app: app, plain: newSide(plain), front: newSide(front)}
}

func newSide(s *server) *side {
	link := newThrottle(s.listener, linkRate)
	s.listener = link
	return &side{server: s, link: link}
}

func (s *surge) start(ctx context.Context, controlsURL string) error {
	var photos []int
	for i := range photoCount {
		photos = append(photos, i+1)
	}
	page, err := render("story.html", map[string]any{"Controls": controlsURL, "Photos": photos})
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", fixed("text/html; charset=utf-8", page))
	mux.Handle("GET /story.js", fixed("text/javascript", built("story.js")))
	mux.Handle("GET /demo.css", fixed("text/css", built("demo.css")))
	addContent(mux)
	story := withHeader("Cache-Control", "public, max-age=3600", mux)
	s.app.Handler = story
	s.plain.Handler = story

	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	site, err := crowdcache.ParseSite(fmt.Appendf(nil, surgeSiteTemplate, crowdcache.PublicKey(key), s.front.url))
	if err != nil {
		return err
	}
	stun, err := new(net.ListenConfig).ListenPacket(ctx, "udp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	s.peer, err = crowdcache.Join(crowdcache.Config{
		Site:   site,
		Key:    key,
		Listen: []string{"/ip4/127.0.0.1/tcp/0"},
		Web:    &crowdcache.Web{STUN: stun},
		Front:  &crowdcache.Front{URL: s.front.url, Upstream: s.app.url, Inject: true, Surge: "always", Uplink: linkRate},
	})
	if err != nil {
		return errors.Join(err, stun.Close())
	}
	s.front.Handler = s.peer.FrontHandler()
	return nil
}

func (s *surge) close() error {
	if s.peer == nil {
		return nil
	}
	return s.peer.Close()
}

// addControls adds the page that starts two visitors and compares them.
func (s *surge) addControls(mux *http.ServeMux, visitors *visitors) {
	mux.HandleFunc("GET /surge", func(w http.ResponseWriter, r *http.Request) {
		page, err := render("surge.html", map[string]string{"Front": s.front.url})
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		fixed("text/html", page)(w, r)
	})
	mux.Handle("GET /surge.js", fixed("text/javascript", built("surge.js")))
	mux.Handle("GET /demo.css", fixed("text/css", built("demo.css")))
	mux.HandleFunc("GET /surge/state", s.serveState)
	mux.HandleFunc("POST /surge/loaded", s.noteLoaded)
	mux.Handle("POST /surge/race", http.NewCrossOriginProtection().Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := s.race(visitors); err != nil {
			const advice = "No windows opened: %v. Open %s and %s in a private window, or in another browser."
			http.Error(w, fmt.Sprintf(advice, err, s.plain.url, s.front.url), http.StatusServiceUnavailable)
			return
		}
		fixed("text/plain", []byte("Two new visitors have a window each. Close those before the next race."))(w, r)
	})))
}

// race starts the count afresh, and opens each site in a new browser, side by side.
func (s *surge) race(visitors *visitors) error {
	const width = 600
	var windows errgroup.Group
	for i, side := range []*side{s.plain, s.front} {
		side.link.sent.Store(0)
		side.loadMs.Store(0)
		windows.Go(func() error { return visitors.add(window{url: side.url + "/", left: i * width, width: width}) })
	}
	return windows.Wait()
}

func (s *surge) noteLoaded(_ http.ResponseWriter, r *http.Request) {
	ms, _ := strconv.ParseInt(r.FormValue("ms"), 10, 64) // Zero shows as no figure.
	for _, side := range []*side{s.plain, s.front} {
		if r.Header.Get("Origin") == side.url {
			side.loadMs.Store(ms)
		}
	}
}

func (s *surge) serveState(w http.ResponseWriter, r *http.Request) {
	figures := func(s *side) map[string]int64 {
		return map[string]int64{"sent": s.link.sent.Load(), "loadMs": s.loadMs.Load()}
	}
	state, _ := json.Marshal(map[string]any{ // Numbers encode.
		"sharing": s.peer.Status().Front.Sharing,
		"plain":   figures(s.plain),
		"front":   figures(s.front),
	})
	w.Header().Set("Cache-Control", "no-store")
	fixed("application/json", state)(w, r)
}
