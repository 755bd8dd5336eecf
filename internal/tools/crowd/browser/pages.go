package browser

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxPageKeys bounds a page's list.
const maxPageKeys = 256

// pages has what a browser has loaded, and what it is pulling. It is safe for concurrent use.
type pages struct {
	*Browser

	mu      sync.Mutex
	lists   map[digest.Key][]digest.Key
	current digest.Key
	// begun is closed when run has been set, or will not be.
	begun chan struct{}
	run   *pageRun
}

func (p *pages) keyOf(url string) digest.Key {
	if q := p.query(url); q != nil {
		return q.Key
	}
	return digest.Query{Method: "GET", URL: url}.Key(p.site.Name)
}

func (p *pages) listOf(page digest.Key) []digest.Key {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lists[page]
}

func (p *pages) currentKey() digest.Key {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

// loaded remembers what a page used, and returns its key.
func (p *pages) loaded(urls []string) digest.Key {
	var keys []digest.Key
	for _, url := range urls {
		if q := p.query(url); q != nil && len(keys) < maxPageKeys {
			keys = append(keys, q.Key)
		}
	}
	page := p.keyOf(urls[0])
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lists[page], p.current, p.run = keys, page, nil
	return page
}

// expect has requests wait for a run that is about to begin, until begun is called.
func (p *pages) expect() (begun func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	event := make(chan struct{})
	p.begun = event
	return func() { close(event) }
}

// pull starts to download a page, without the files that earlier ones used.
func (p *pages) pull(url string, senders []wire.PeerID, limit time.Duration) *pageRun {
	p.mu.Lock()
	defer p.mu.Unlock()
	except := map[digest.Key]bool{}
	for _, list := range p.lists {
		for _, key := range list {
			own, isHeld := p.uploads.own(key)
			if !isHeld || own.fmd.Fresh(time.Now()) {
				except[key] = true
			}
		}
	}
	p.run = p.startRun(p.keyOf(url), except, senders, limit)
	return p.run
}

// take returns an object that the run has brought, or is bringing.
func (p *pages) take(ctx context.Context, key digest.Key) (whole, bool) {
	p.mu.Lock()
	begun := p.begun
	p.mu.Unlock()
	if begun != nil {
		await(ctx, begun)
	}
	p.mu.Lock()
	run := p.run
	p.mu.Unlock()
	if run == nil {
		return whole{}, false
	}
	return run.take(ctx, key)
}
