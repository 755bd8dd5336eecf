package front

import (
	"cmp"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway"
)

// maxUnshared bounds the things that are counted, and maxName the name of each.
const maxUnshared, maxName = 1024, 200

// Unshared is something that the site had to send itself.
type Unshared struct {
	// Name is a path with no query, and with a star for what may be a secret.
	Name            string
	Reason          policy.Reason
	Requests, Bytes int64
}

// unshared counts the responses that could not be shared. It is safe for concurrent use.
type unshared struct {
	mu     sync.Mutex
	things *simplelru.LRU[string, *Unshared]
}

func newUnshared() *unshared {
	things, _ := simplelru.NewLRU[string, *Unshared](maxUnshared, nil) // The size is positive.
	return &unshared{things: things}
}

// add counts a response if its Cache-Status has a reason against sharing.
func (u *unshared) add(r *http.Request, c *client) {
	statuses := c.Header()["Cache-Status"]
	if len(statuses) == 0 {
		return
	}
	reason, forwarded := policy.ForwardReason(statuses[len(statuses)-1])
	if !forwarded || reason.Shareable() || reason == policy.Reload || reason == policy.StartPage || reason == policy.Overloaded {
		return
	}
	name := "members' requests"
	if reason != policy.Cookie && reason != policy.Authorization {
		name = withoutSecrets(r.URL.Path)
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	key := string(reason) + " " + name
	thing, known := u.things.Get(key)
	if !known {
		thing = &Unshared{Name: name, Reason: reason}
		u.things.Add(key, thing)
	}
	thing.Requests++
	thing.Bytes += c.bytes
}

func withoutSecrets(urlPath string) string {
	segments := strings.Split(urlPath[:min(len(urlPath), maxName)], "/")
	for i, segment := range segments {
		extension := path.Ext(segment)
		isFileName := extension != "" && len(extension) <= len(".woff2")
		if gateway.MayBeToken(segment) && !isFileName {
			segments[i] = "*"
		}
	}
	return strings.Join(segments, "/")
}

func (u *unshared) heaviest() []Unshared {
	u.mu.Lock()
	defer u.mu.Unlock()
	var all []Unshared
	for _, thing := range u.things.Values() {
		all = append(all, *thing)
	}
	slices.SortStableFunc(all, func(a, b Unshared) int { return cmp.Compare(b.Bytes, a.Bytes) })
	return all
}
