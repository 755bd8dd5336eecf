package browser

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

const (
	// workerStart is what installing and starting a service worker takes, apart from the network.
	workerStart = 150 * time.Millisecond
	// withdrawDelay is how long after its last tab has gone a reader tells its node.
	withdrawDelay = 2 * time.Second
)

// ErrWrongBody reports a page that loaded with a body which the origin never sent.
var ErrWrongBody = errors.New("a body was wrong")

// A Browser is one visitor's. Its methods are for one goroutine.
type Browser struct {
	world  *World
	shim   *Shim
	site   *site.Site
	traits Traits
	line   *memnet.Line
	tasks  *task.Group
	// early is how much sooner than it must it gives up on the swarm.
	early time.Duration

	web        *web
	node       *node
	neighbours *neighbours
	uploads    *uploads
	pages      *pages
	misses     *misses

	opened int // pages
	// inSurge is set if it came by a start page.
	inSurge bool
	// The reader starts once, and is then running.
	starting    sync.Once
	running     chan struct{}
	tab, member atomic.Bool
}

// New returns a browser that has never been to the site. The caller must close it.
func (w *World) New(line *memnet.Line, traits Traits) *Browser {
	b := &Browser{world: w, shim: w.Shim, traits: traits, line: line, tasks: task.NewGroup(), web: newWeb(w, line)}
	if w.Shim == nil {
		return b
	}
	b.site, b.early, b.running = w.Shim.Site, rand.N(w.Shim.Site.Wait/5), make(chan struct{})
	b.node = newNode(b)
	b.neighbours = &neighbours{Browser: b, avoided: map[wire.PeerID]bool{}}
	b.uploads = &uploads{Browser: b, copies: map[digest.Key]*stored{}}
	b.pages = &pages{Browser: b, lists: map[digest.Key][]digest.Key{}}
	b.misses = &misses{Browser: b, loaded: make(chan struct{})}
	return b
}

// Open goes to a page, and returns at its load event.
func (b *Browser) Open(ctx context.Context, page Page) error {
	b.opened++
	b.web.page.Store(page.URL)
	if b.isRunning() {
		return b.follow(ctx, page)
	}
	why := navigating
	if b.opened == 1 {
		why = arriving
	}
	resp, err := b.web.get(ctx, page.URL, why)
	if err != nil {
		return err
	}
	if strings.Contains(resp.header.Get("Cache-Status"), string(policy.StartPage)) {
		b.web.forget(page.URL)
		return b.runStartPage(ctx, page, resp.body.chunks[0])
	}
	return b.loadDirectly(ctx, page, resp.body.chunks)
}

// Uploaded returns the bytes of chunks that the browser has sent to others.
func (b *Browser) Uploaded() int64 {
	if b.shim == nil {
		return 0
	}
	return b.uploads.uploaded.Load()
}

// Leave closes the tab, and after some time the browser's connections.
func (b *Browser) Leave(ctx context.Context, linger time.Duration) {
	if b.isRunning() {
		wasSharing := b.uploads.allowed()
		b.tab.Store(false)
		b.neighbours.drop()
		if linger > withdrawDelay && task.Sleep(ctx, withdrawDelay) && wasSharing {
			b.node.tell(&wire.Announce{Gone: true})
		}
		task.Sleep(ctx, linger-withdrawDelay)
	}
	b.tasks.Close()
	b.web.close()
}

func (b *Browser) hasTab() bool { return b.tab.Load() }

func (b *Browser) isRunning() bool {
	select {
	case <-b.running:
		return true
	default:
		return false
	}
}

type getter func(ctx context.Context, url string, why purpose, header ...string) ([][]byte, error)

// loadFiles gets all that a page uses, and checks that and its HTML.
func (b *Browser) loadFiles(ctx context.Context, page Page, html [][]byte, get getter) error {
	if !b.world.Right(page.URL, html) {
		return ErrWrongBody
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, url := range page.Files {
		group.Go(func() error {
			body, err := get(ctx, url, embedding)
			if err == nil && !b.world.Right(url, body) {
				return ErrWrongBody
			}
			return err
		})
	}
	return group.Wait()
}

// loadDirectly loads a page with no service worker. The shim starts after that.
func (b *Browser) loadDirectly(ctx context.Context, page Page, html [][]byte) error {
	if b.shim != nil {
		b.tasks.Go(func(ctx context.Context) { _, _ = b.web.get(ctx, b.shim.Node+"/crowdcache.js", fetching) })
	}
	if err := b.loadFiles(ctx, page, html, b.fromOrigin); err != nil || b.shim == nil {
		return err
	}
	b.tasks.Go(func(ctx context.Context) {
		_, err := b.web.get(ctx, b.shim.SiteFile, fetching)
		if err == nil && b.startReader(ctx) {
			b.join(ctx, page, false)
		}
	})
	return nil
}

// runStartPage is start.js.
func (b *Browser) runStartPage(ctx context.Context, page Page, startPage []byte) error {
	scripts, scriptsCtx := errgroup.WithContext(ctx)
	for _, url := range append([]string{b.shim.Node + "/crowdcache.js", b.shim.Node + "/start.js"}, b.shim.WorkerScripts...) {
		scripts.Go(func() error {
			_, err := b.web.get(scriptsCtx, url, fetching)
			return err
		})
	}
	if err := scripts.Wait(); err != nil {
		return err
	}
	if !b.traits.Consents {
		html, err := b.fromOrigin(ctx, page.URL, fetching, "Accept", "text/html")
		if err != nil {
			return err
		}
		return b.loadDirectly(ctx, page, html)
	}

	if !b.startReader(ctx) {
		return ctx.Err()
	}
	b.pullFirstPage(page, holdersIn(startPage))
	within(ctx, b.site.Wait, b.node.tried)
	b.probe(ctx, page.URL)
	html, err := b.answer(ctx, page.URL, fetching, "Accept", "text/html")
	if err != nil {
		return err
	}
	return b.loadThroughReader(ctx, page, html)
}

func holdersIn(startPage []byte) (ids []wire.PeerID) {
	_, rest, _ := bytes.Cut(startPage, []byte(`data-peers="`))
	list, _, _ := bytes.Cut(rest, []byte(`"`))
	for text := range strings.FieldsSeq(string(list)) {
		id, _ := base64.StdEncoding.DecodeString(text) // The node refuses a signal to a wrong one.
		ids = append(ids, wire.PeerID(id))
	}
	return ids
}

func (b *Browser) pullFirstPage(page Page, holders []wire.PeerID) {
	b.inSurge = true
	for _, id := range holders {
		b.neighbours.dial(id)
	}
	begun := b.pages.expect()
	b.tasks.Go(func(ctx context.Context) {
		defer begun()
		if await(ctx, b.node.tried) {
			b.pages.pull(page.URL, holders, 2*b.site.Wait)
		}
	})
}

// follow goes to another page of the site. The old one has the channels, and is held while they bring it.
func (b *Browser) follow(ctx context.Context, page Page) error {
	var run *pageRun
	if b.traits.Consents && !b.member.Load() {
		var senders []wire.PeerID
		for _, c := range b.neighbours.open() {
			senders = append(senders, c.id)
		}
		limit := b.site.Wait / 2
		if b.inSurge {
			limit = b.site.Wait
		}
		run = b.pages.pull(page.URL, senders, limit)
	}
	b.probe(ctx, page.URL)
	html, err := b.answer(ctx, page.URL, navigating)
	if err != nil {
		return err
	}
	if run != nil {
		await(ctx, run.ctx.Done())
	}
	b.neighbours.drop()
	return b.loadThroughReader(ctx, page, html)
}

func (b *Browser) loadThroughReader(ctx context.Context, page Page, html [][]byte) error {
	if err := b.loadFiles(ctx, page, html, b.answer); err != nil {
		return err
	}
	b.tasks.Go(func(ctx context.Context) { b.join(ctx, page, true) })
	return nil
}

// startReader installs the service worker, and reports whether it runs.
func (b *Browser) startReader(ctx context.Context) bool {
	for _, url := range b.shim.WorkerScripts {
		if _, err := b.web.get(ctx, url, fetching); err != nil {
			return false
		}
	}
	if !task.Sleep(ctx, workerStart) {
		return false
	}
	b.starting.Do(func() {
		b.tab.Store(true)
		b.tasks.Go(b.node.run)
		close(b.running)
	})
	return true
}

// probe asks the node in front whether the visitor's cookies make it a member.
func (b *Browser) probe(ctx context.Context, url string) {
	if !b.shim.Front {
		return
	}
	const header = "Crowdcache-Probe"
	resp, _, err := b.web.send(ctx, http.MethodOptions, url, fetching, header, "1") //nolint:bodyclose // send has.
	b.member.Store(err != nil || resp.Header.Get(header) == "")
}

// join finds neighbours for a page that has loaded, and offers it to others. seen is set if the reader saw it load.
func (b *Browser) join(ctx context.Context, page Page, seen bool) {
	if b.site.Consent == "ask" {
		_, _ = b.web.get(ctx, b.shim.Prompt, fetching)
	}
	if !b.traits.Consents || !await(ctx, b.node.tried) {
		return
	}
	if !seen {
		b.probe(ctx, page.URL)
	}
	if b.member.Load() {
		return
	}
	urls := append([]string{page.URL}, page.Files...)
	key := b.pages.loaded(urls)
	if seen {
		b.neighbours.seek(ctx, key)
	} else {
		b.neighbours.seek(ctx, digest.Key{})
	}
	b.neighbours.settle(ctx)
	if b.uploads.allowed() {
		b.misses.offerAll(ctx, urls)
	}
	if !seen {
		b.node.greet(ctx, wire.Hello{Holds: key})
	}
}
