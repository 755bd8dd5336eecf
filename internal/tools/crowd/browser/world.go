// Package browser models a first-time visitor's browser with the shim in it, for the crowd scenario.
//
// It loads pages over real HTTP, and speaks the real protocol to its node and to other browsers. What it
// decides follows web/src, whose files have the same names; bench/browser/agreement.bench.js compares the
// two. It has no cost of CPU, no links that are pointed at, no purges and no second tab.
package browser

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// A World is what the browsers of one run have in common. It is safe for concurrent use.
type World struct {
	// Shim is nil for a site without crowdcache.
	Shim *Shim
	RTT  time.Duration
	// Dial opens a connection to one of the site's hosts.
	Dial func(ctx context.Context, from *memnet.Line, host string) (net.Conn, error)
	// HTTP1 is set if the site does not speak HTTP/2.
	HTTP1 bool
	// STUN is called for each answer that the site's STUN server would send.
	STUN func()
	// Right reports whether some parts make up the body that a URL should give.
	Right func(url string, body [][]byte) bool

	// Requests counts the HTTP requests that browsers have made, and FromPeers the bytes of
	// the chunks that they have had from each other.
	Requests, FromPeers atomic.Int64

	checker checker
	// calls has the data channels that are being opened, by the number in their offer.
	calls    sync.Map
	lastCall atomic.Int64
}

// A Shim says where a site has its shim.
type Shim struct {
	Site *site.Site
	// Node is the URL of the node's endpoint. Front is set if that node stands in front of the site.
	Node  string
	Front bool
	// These are URLs. WorkerScripts are in the order of loading.
	SiteFile, Prompt, Engine string
	WorkerScripts            []string
}

// A Page is the URL of some HTML, and those of the files that it loads.
type Page struct {
	URL   string
	Files []string
}

// Traits are what sets one visitor apart.
type Traits struct {
	Consents, Uploads bool
	// StrictNAT is set if no channel opens to another browser that has it set.
	StrictNAT bool
	Lie       Lie
}
