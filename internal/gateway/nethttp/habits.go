package nethttp

import (
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

const maxHabits, habitLifetime = 1024, time.Hour

// A responseKind is what a gzipped response shows of how it came to be so.
type responseKind struct {
	place
	status      int
	contentType string
	// A server that compresses as it sends has no strong ETag for the result.
	strongETag bool
	// gzipETag is set if the ETag has the suffix that such a server may add instead.
	gzipETag bool
	varies   bool
	ranges   bool
	// signed is set if the Sign middleware saw the body before it was compressed.
	signed   bool
	personal bool
}

// A place is a host's files with one extension.
type place struct{ host, extension string }

func placeOf(url string) place {
	host, extension := site.HostAndExtension(url)
	return place{host: host, extension: extension}
}

func kindOf(url string, status int, h policy.Header) responseKind {
	vary := strings.ToLower(strings.Join(h["vary"], ","))
	return responseKind{
		place:       placeOf(url),
		status:      status,
		contentType: h.Get("content-type"),
		strongETag:  strings.HasPrefix(h.Get("etag"), `"`),
		gzipETag:    strings.HasSuffix(h.Get("etag"), `-gzip"`),
		ranges:      h.Get("accept-ranges") == "bytes",
		varies:      strings.Contains(vary, "accept-encoding"),
		signed:      h.Has(policy.SignatureHeader),
		personal:    policy.LooksPersonal(status, h),
	}
}

// isText reports whether a server would compress such a body of its own accord.
func (k responseKind) isText() bool {
	isArchive := slices.Contains([]string{"gz", "tgz", "svgz"}, k.extension)
	return deflate.Compressible(k.contentType) && !isArchive
}

// isNegotiated reports whether the origin is sure to have a decoded form too. Vary alone does not
// show that, as some servers add it to everything.
func (k responseKind) isNegotiated() bool {
	return k.signed || k.varies && k.isText() && !k.looksStored()
}

// looksStored reports whether the origin offers the encoded bytes as it does a file's.
func (k responseKind) looksStored() bool { return (k.strongETag || k.ranges) && !k.gzipETag }

// mayBeRepeated is false for a personal page, as its link may work only once.
func (k responseKind) mayBeRepeated() bool {
	return !k.personal || !k.isText() || k.strongETag && k.ranges
}

// Habits remembers what repeated fetches have shown of how origins use gzip. It is safe for
// concurrent use, and a nil one remembers nothing.
type Habits struct {
	negotiated *lru.Table[responseKind, struct{}]
	stored     *lru.Table[place, struct{}]
}

// NewHabits returns an empty memory.
func NewHabits() *Habits {
	return &Habits{negotiated: lru.New[responseKind, struct{}](maxHabits), stored: lru.New[place, struct{}](maxHabits)}
}

// negotiates reports whether a response of this kind has come decoded when that was asked for.
func (h *Habits) negotiates(kind responseKind) bool { return h != nil && h.negotiated.Has(kind) }

// hasStoredGzip reports whether a URL's like has come gzipped although that was not asked for.
func (h *Habits) hasStoredGzip(url string) bool { return h != nil && h.stored.Has(placeOf(url)) }

func (h *Habits) note(kind responseKind, stillEncoded bool) {
	switch {
	case h == nil:
	case stillEncoded:
		h.stored.Put(kind.place, struct{}{}, habitLifetime)
	case kind.isText(): // Other files may be of either sort, side by side.
		h.negotiated.Put(kind, struct{}{}, habitLifetime)
	}
}
