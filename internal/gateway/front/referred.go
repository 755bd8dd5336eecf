package front

import (
	"hash/maphash"
	"net/http"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// What a page has been seen to load is remembered for referredLifetime, for maxReferring pages.
const maxReferring, referredLifetime = 1024, time.Hour

// A file of a page is noted at most once in notedLifetime, which spares most requests the work.
const maxNoted, notedLifetime = 4096, time.Minute

// referred knows which shared files each page has had browsers request. Markup does not name what a
// script loads, and that may be nearly all of a page. It is safe for concurrent use.
type referred struct {
	site func() *site.Site
	seed maphash.Seed
	// noted has the hashes of the pairs of a page and a file that were lately added.
	noted *lru.Table[uint64, struct{}]

	mu    sync.Mutex
	pages *lru.Table[digest.Key, *referredFiles]
}

type referredFiles struct {
	seen  map[uint64]bool // the hashes of their URLs
	bytes int64
}

func newReferred(site func() *site.Site) *referred {
	return &referred{
		site:  site,
		seed:  maphash.MakeSeed(),
		noted: lru.New[uint64, struct{}](maxNoted),
		pages: lru.New[digest.Key, *referredFiles](maxReferring),
	}
}

// add takes note of a response, if it is a shared file of one of the site's pages.
func (ref *referred) add(r *http.Request, c *client) {
	page := r.Referer()
	if page == "" || c.status != http.StatusOK || r.Header.Get("Sec-Fetch-Dest") == "document" || !c.isShared() {
		return
	}
	pair := maphash.Comparable(ref.seed, [2]string{page, r.RequestURI})
	if ref.noted.Has(pair) {
		return
	}
	ref.noted.Put(pair, struct{}{}, notedLifetime)
	q, reason := policy.Match(ref.site(), &policy.Request{Method: http.MethodGet, URL: page})
	if reason != "" {
		return
	}

	ref.mu.Lock()
	defer ref.mu.Unlock()
	files, known := ref.pages.Get(q.Key)
	if !known {
		files = &referredFiles{seen: map[uint64]bool{}}
		ref.pages.Put(q.Key, files, referredLifetime)
	}
	file := maphash.String(ref.seed, r.RequestURI)
	if !files.seen[file] && len(files.seen) < maxFiles && c.bytes <= maxPage {
		files.seen[file] = true
		files.bytes += c.bytes
	}
}

// weight returns the bytes of a page's files.
func (ref *referred) weight(page digest.Key) int64 {
	ref.mu.Lock()
	defer ref.mu.Unlock()
	files, known := ref.pages.Get(page)
	if !known {
		return 0
	}
	return min(files.bytes, maxPageBytes)
}
