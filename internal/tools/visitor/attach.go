package visitor

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

const (
	// heartbeat is how often a node is asked whether it is there, and
	// nodeTimeout how long it has to say so, or to accept a connection.
	heartbeat   = 20 * time.Second
	nodeTimeout = 5 * time.Second
	// With no node, attempts to attach slow down to maxBackoff.
	minBackoff, maxBackoff = 500 * time.Millisecond, 30 * time.Second
	maxLearned             = 16
	// maxRacing bounds the nodes that are dialled at once to find the nearest.
	maxRacing = 8
)

var errNoNode = errors.New("no node answers, so the origin serves")

// stayAttached attaches to a node, and to another whenever that one is lost.
func (v *Visitor) stayAttached(ctx context.Context, configured []string) {
	tried := sync.OnceFunc(func() { close(v.tried) })
	defer tried()
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		v.mu.Lock()
		learned := without(v.learned, configured)
		v.mu.Unlock()

		if url, conn, ok := v.dialAny(ctx, slices.Concat(configured, learned)); ok {
			began := time.Now()
			v.attach(ctx, url, conn, tried)
			if time.Since(began) > minBackoff { // It worked, so try the next at once.
				backoff = minBackoff / 2
				continue
			}
		} else if ctx.Err() == nil {
			v.platform.Warn(errNoNode)
			v.platform.Attached("", 0)
			v.engine.CaughtUp()
		}
		tried()
		if !task.Sleep(ctx, backoff) {
			return
		}
	}
}

// dialAny returns the first node to accept. It dials those of the site file together, so
// that is the nearest of them, or a less busy one. It starts on each of the others as soon as
// one fails or is slow, so that a dead node costs no visitor a timeout.
func (v *Visitor) dialAny(ctx context.Context, urls []string) (url string, conn link.Conn, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	type dialled struct {
		url  string
		conn link.Conn
		err  error
	}
	results := make(chan dialled)
	pending := 0
	for batch := min(max(len(v.site.Nodes), 1), maxRacing); pending+len(urls) > 0; batch = 1 {
		for ; batch > 0 && len(urls) > 0; batch-- {
			url := urls[0]
			urls = urls[1:]
			pending++
			v.tasks.Go(func(context.Context) {
				conn, err := v.platform.Dial(ctx, url)
				select {
				case results <- dialled{url: url, conn: conn, err: err}:
				case <-ctx.Done():
					if err == nil {
						conn.Close()
					}
				}
			})
		}
		select {
		case r := <-results:
			pending--
			if r.err == nil {
				return r.url, r.conn, true
			}
		case <-time.After(min(v.site.HedgeDelay(), minBackoff)):
		case <-ctx.Done():
			return "", nil, false
		}
	}
	return "", nil, false
}

// attach returns when the node is lost.
func (v *Visitor) attach(ctx context.Context, url string, conn link.Conn, attached func()) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	node := link.New(conn)
	v.tasks.Go(func(context.Context) {
		defer cancel()
		_ = node.Run(ctx, v.serveNode) // However it ends, the next node is tried.
	})
	var catchingUp sync.WaitGroup
	catchingUp.Go(func() { v.catchUp(ctx, node) })
	defer catchingUp.Wait()
	welcome, err := v.greet(ctx, node)
	if err != nil {
		return
	}
	v.setNode(node, welcome.Version)
	v.platform.Attached(url, welcome.STUNPort)
	attached()
	// A channel takes longer to open than a listing to come, and the neighbour has
	// probably just loaded the same page.
	if welcome.Neighbour != "" {
		v.preconnect(wire.Contact{ID: welcome.Neighbour, Browser: true})
	}
	defer func() {
		v.clearNode()
		v.platform.Attached("", 0)
	}()

	// A browser has a new ID at each node, so it must announce afresh.
	catchingUp.Wait()
	v.UploadsChanged()
	beat, renewal := time.Tick(heartbeat), time.Tick(wire.HolderLifetime/3)
	for err == nil {
		select {
		case <-beat:
			_, err = v.greet(ctx, node)
		case <-v.checkNode:
			_, err = v.greet(ctx, node)
		case <-renewal:
			v.catchUp(ctx, node)
			v.UploadsChanged()
		case <-ctx.Done():
			return
		}
	}
}

func (v *Visitor) greet(ctx context.Context, node *link.Link) (welcome *wire.Welcome, err error) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	err = node.Ask(ctx, &wire.Hello{}, wire.Into(&welcome))
	if err == nil {
		v.learn(welcome.Nodes)
	}
	return welcome, err
}

// learn puts the latest news first, and keeps the rest in case the node knows little.
func (v *Visitor) learn(urls []string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.learned = slices.Concat(urls, without(v.learned, urls))
	v.learned = v.learned[:min(len(v.learned), maxLearned)]
}

// without returns a copy of urls that has none of the others.
func without(urls, others []string) []string {
	return slices.DeleteFunc(slices.Clone(urls), func(url string) bool { return slices.Contains(others, url) })
}

func (v *Visitor) setNode(node *link.Link, version int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.attached, v.node, v.version = true, node, version
}

func (v *Visitor) clearNode() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.attached, v.node, v.version = false, nil, 0
}

// currentNode returns the link to the visitor's node, if it is attached to one.
func (v *Visitor) currentNode() (*link.Link, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.node, v.attached
}

// nodeInflates reports whether the node knows compressed chunks. One that does not would
// pass on a request for them, and then drop their bytes from the replies.
func (v *Visitor) nodeInflates() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.version >= wire.Version
}

func (v *Visitor) serveNode(_ context.Context, m wire.Message, reply func(wire.Message) error) error {
	switch m := m.(type) {
	case *wire.Welcome:
		v.learn(m.Nodes)
		return reply(&wire.Ack{})
	case *wire.Purges:
		if err := v.applyPurges(m); err != nil {
			return err
		}
		return reply(&wire.Ack{})
	case *wire.Relay:
		request, err := wire.Decode(m.Message)
		if err != nil {
			return err
		}
		if run, ok := request.(*wire.RequestChunk); ok && !v.nodeInflates() {
			run.Deflate = false
		}
		return v.serve(m.From, request, reply)
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

// ask sends a request to the node.
func (v *Visitor) ask(ctx context.Context, m wire.Message, receive wire.Receiver) error {
	select {
	case <-v.tried:
	case <-ctx.Done():
	}
	node, attached := v.currentNode()
	if !attached {
		return engine.ErrAlone
	}
	err := node.Ask(ctx, m, receive)
	if errors.Is(err, context.DeadlineExceeded) {
		select {
		case v.checkNode <- struct{}{}:
		default:
		}
	}
	return err
}

// relay sends a request to another peer, through the node.
func (v *Visitor) relay(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) error {
	return v.ask(ctx, &wire.Relay{To: to, Message: wire.Append(nil, m)}, receive)
}

// tell sends the node a request whose failure only costs the swarm a copy.
func (v *Visitor) tell(ctx context.Context, m wire.Message) {
	ctx, cancel := context.WithTimeout(ctx, heartbeat)
	defer cancel()
	_ = v.ask(ctx, m, wire.Into(new(*wire.Ack)))
}
