package witness

import (
	"net/url"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/ratelimit"
)

// DefaultRate bounds a witness's fetches from one origin each second.
const DefaultRate = 400

// limits keeps other peers from using a witness to flood an origin. One node may cause half
// of the fetches that an origin gets, and one browser an eighth.
type limits struct {
	origins  *ratelimit.Keyed[string]
	nodes    *ratelimit.Keyed[wire.PeerID]
	browsers *ratelimit.Keyed[wire.PeerID]
}

func newLimits(perOrigin float64) limits {
	return limits{
		origins:  ratelimit.New[string](perOrigin),
		nodes:    ratelimit.New[wire.PeerID](perOrigin / 2),
		browsers: ratelimit.New[wire.PeerID](perOrigin / 8),
	}
}

// allowFetch charges a fetch to its asker and its origin, and reports whether to make it.
func (l limits) allowFetch(asker wire.Contact, target string) bool {
	u, err := url.Parse(target)
	if err != nil {
		return false
	}
	// A browser is charged at its own node, whoever fetches.
	if !asker.Browser {
		if !l.nodes.Allow(asker.ID) {
			return false
		}
	}
	return l.origins.Allow(u.Host)
}
