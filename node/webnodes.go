package node

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	maxWebNodes     = 16
	maxWebURL       = 200
	webNodeLifetime = 10 * time.Minute
)

// webKey is the place on the DHT where nodes that take browsers leave their URLs.
func (n *Node) webKey() []byte {
	return digest.Query{Method: "WEB"}.Key(n.site().Name).Multihash()
}

// findWebNodes leaves this node's URL on the way to the web key, and collects the
// others', so that its browsers know where else to attach.
func (n *Node) findWebNodes(ctx context.Context) {
	m := &wire.WebNodes{Own: n.cfg.Web.URL}
	_, _ = walk[struct{}]{ // The list is the result.
		target: n.webKey(), breadth: new(searchBreadth), width: walkWidth, patience: n.site().Patience(),
		visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			reply, err := call[*wire.WebNodes](ctx, n.own(), to, m)
			if err != nil {
				return struct{}{}, nil, err
			}
			n.hearOfWebNodes(to.ID, reply.Own, reply.Others)
			return struct{}{}, reply.Nearer, nil
		},
	}.run(ctx, n)
}

// hearOfWebNodes notes a node's own URL and others that it knows, and passes any
// news on to the attached browsers.
func (n *Node) hearOfWebNodes(from wire.PeerID, own string, others []string) {
	news := n.webNodes.add(own, from)
	for _, url := range others[:min(len(others), maxWebNodes)] {
		news = url != n.cfg.Web.URL && n.webNodes.add(url, "") || news
	}
	// However fast URLs are made up, browsers are told only now and then. Their
	// heartbeat brings the rest.
	if news && n.webNews.Allow() {
		n.tellBrowsers(func(s *session) wire.Message { return s.welcome() })
	}
}

// A webNodeList has the URLs heard of last, first. Its zero value is empty, and it
// is safe for concurrent use.
type webNodeList struct {
	mu    sync.Mutex
	nodes []webNode
}

type webNode struct {
	url   string
	from  wire.PeerID // empty if it is hearsay
	until time.Time
}

// add reports whether the URL is news. A node can give one URL only.
func (l *webNodeList) add(url string, from wire.PeerID) bool {
	if _, err := digest.CanonicalURL(url, nil); err != nil || len(url) > maxWebURL {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	i := slices.IndexFunc(l.nodes, func(w webNode) bool { return w.url == url && now.Before(w.until) })
	if i >= 0 && from == "" && l.nodes[i].from != "" {
		return false
	}
	l.nodes = slices.DeleteFunc(l.nodes, func(w webNode) bool { return w.url == url || from != "" && w.from == from })
	l.nodes = slices.Insert(l.nodes[:min(len(l.nodes), maxWebNodes-1)], 0, webNode{url, from, now.Add(webNodeLifetime)})
	return i < 0
}

// urls returns the list. Nodes pass on no hearsay, or a dead node's URL would go
// round for ever.
func (l *webNodeList) urls(firstHand bool) (urls []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range l.nodes {
		if time.Now().Before(w.until) && (w.from != "" || !firstHand) {
			urls = append(urls, w.url)
		}
	}
	return urls
}
