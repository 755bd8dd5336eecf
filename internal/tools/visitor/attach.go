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

func (v *Visitor) stayAttached(ctx context.Context, configured []string) {
	tried := sync.OnceFunc(func() { close(v.tried) })
	defer tried()
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		v.mu.Lock()
		learned := slices.DeleteFunc(slices.Clone(v.learned), func(url string) bool { return slices.Contains(configured, url) })
		v.mu.Unlock()

		if url, conn := v.dialAny(ctx, slices.Concat(configured, learned)); conn != nil {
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
func (v *Visitor) dialAny(ctx context.Context, urls []string) (string, link.Conn) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	type dialled struct {
		url  string
		conn link.Conn
	}
	results := make(chan dialled)
	for pending, batch := 0, min(max(len(v.site.Nodes), 1), maxRacing); pending+len(urls) > 0; batch = 1 {
		for ; batch > 0 && len(urls) > 0; batch-- {
			url := urls[0]
			urls, pending = urls[1:], pending+1
			v.tasks.Go(func(context.Context) {
				conn, err := v.platform.Dial(ctx, url)
				select {
				case results <- dialled{url, conn}:
				case <-ctx.Done():
					if err == nil {
						conn.Close()
					}
				}
			})
		}
		select {
		case r := <-results:
			if pending--; r.conn != nil {
				return r.url, r.conn
			}
		case <-time.After(min(v.site.Patience(), minBackoff)):
		case <-ctx.Done():
			return "", nil
		}
	}
	return "", nil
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
		swarm{v}.Warm(wire.Contact{ID: welcome.Neighbour, Browser: true})
	}
	defer func() {
		v.setNode(nil, 0)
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
		case <-v.doubt:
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
	if err = node.Ask(ctx, &wire.Hello{}, wire.Into(&welcome)); err == nil {
		v.learn(welcome.Nodes)
	}
	return welcome, err
}

// learn puts the latest news first, and keeps the rest in case the node knows little.
func (v *Visitor) learn(urls []string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.learned = slices.Concat(urls, slices.DeleteFunc(v.learned, func(url string) bool { return slices.Contains(urls, url) }))
	v.learned = v.learned[:min(len(v.learned), maxLearned)]
}

func (v *Visitor) setNode(node *link.Link, version int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.node, v.version = node, version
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
		if err := v.hear(m); err != nil {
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
	v.mu.Lock()
	node := v.node
	v.mu.Unlock()
	if node == nil {
		return engine.ErrAlone
	}
	err := node.Ask(ctx, m, receive)
	if errors.Is(err, context.DeadlineExceeded) {
		select {
		case v.doubt <- struct{}{}:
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
