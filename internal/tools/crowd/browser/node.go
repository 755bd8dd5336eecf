package browser

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	webnode "github.com/crowdcache/crowdcache/internal/swarm/web"
)

const (
	heartbeat, nodeTimeout = 20 * time.Second, 5 * time.Second
	minBackoff, maxBackoff = 500 * time.Millisecond, 30 * time.Second
	// firstPurges is how many a first visit asks for.
	firstPurges = 32
)

var errNoNode = errors.New("the browser has no node")

// A node is the one that a browser is attached to. It is safe for concurrent use.
type node struct {
	*Browser
	// linked is closed when a socket is first open, and tried when the first attempt to attach is over.
	linked, tried         chan struct{}
	noteLinked, noteTried func()
	doubt                 chan struct{}
	// greeting has hellos take turns.
	greeting chan struct{}

	mu   sync.Mutex
	peer *peer // nil while there is no socket
}

func newNode(b *Browser) *node {
	n := &node{
		Browser:  b,
		linked:   make(chan struct{}),
		tried:    make(chan struct{}),
		doubt:    make(chan struct{}, 1),
		greeting: make(chan struct{}, 1),
	}
	n.noteLinked = sync.OnceFunc(func() { close(n.linked) })
	n.noteTried = sync.OnceFunc(func() { close(n.tried) })
	return n
}

// run stays attached until ctx is done.
func (n *node) run(ctx context.Context) {
	n.tasks.Go(func(ctx context.Context) {
		_, _, _ = n.web.send(ctx, http.MethodGet, n.shim.Node+"/time", fetching) //nolint:bodyclose // send has.
	})
	for backoff := minBackoff; ctx.Err() == nil; backoff = min(2*backoff, maxBackoff) {
		if conn, err := n.dial(ctx); err == nil {
			began := time.Now()
			n.attach(ctx, conn)
			if time.Since(began) > minBackoff {
				backoff = minBackoff / 2
			}
		}
		n.noteLinked()
		n.noteTried()
		task.Sleep(ctx, rand.N(2*backoff))
	}
}

func (n *node) dial(ctx context.Context) (link.Conn, error) {
	dialCtx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	n.world.Requests.Add(1)
	return webnode.Dial(dialCtx, &http.Client{Transport: n.web.sockets}, withoutTLS(n.shim.Node)+"/ws")
}

// attach returns when the node is lost.
func (n *node) attach(ctx context.Context, conn link.Conn) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := &peer{Link: link.New(conn)}
	n.tasks.Go(func(context.Context) {
		defer cancel()
		_ = p.Run(ctx, n.serve) // However it ends, the node is dialled again.
	})
	n.setPeer(p)
	defer n.setPeer(nil)
	n.noteLinked()

	var catchingUp sync.WaitGroup
	catchingUp.Go(func() {
		_ = p.ask(ctx, &wire.RequestPurges{Most: firstPurges}, nodeTimeout, wire.Into(new(*wire.Purges)))
	})
	_, err := n.greetOn(ctx, p, wire.Hello{})
	catchingUp.Wait()
	if err != nil {
		return
	}
	n.noteTried()
	n.tasks.Go(func(ctx context.Context) { n.neighbours.seek(ctx, digest.Key{}) })
	for err == nil && ctx.Err() == nil {
		within(ctx, heartbeat, n.doubt)
		if n.hasTab() {
			_, err = n.greetOn(ctx, p, wire.Hello{})
		}
	}
}

func (n *node) setPeer(p *peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peer = p
}

// current returns the link, once there has been a chance to make one.
func (n *node) current(ctx context.Context, ready <-chan struct{}) (*peer, error) {
	if !await(ctx, ready) {
		return nil, ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.peer == nil {
		return nil, errNoNode
	}
	return n.peer, nil
}

func (n *node) ask(ctx context.Context, m wire.Message, silence time.Duration, receive wire.Receiver) error {
	ready := n.tried
	if _, isRelay := m.(*wire.Relay); isRelay {
		ready = n.linked
	}
	p, err := n.current(ctx, ready)
	if err != nil {
		return err
	}
	err = p.ask(ctx, m, silence, receive)
	if errors.Is(err, errSilent) {
		select {
		case n.doubt <- struct{}{}:
		default:
		}
	}
	return err
}

// tell sends a request, in the background, whose failure only costs the swarm a copy.
func (n *node) tell(m wire.Message) {
	n.tasks.Go(func(ctx context.Context) { _ = n.ask(ctx, m, heartbeat, wire.Into(new(*wire.Ack))) })
}

// greet returns the neighbours that the node names.
func (n *node) greet(ctx context.Context, hello wire.Hello) []wire.PeerID {
	p, err := n.current(ctx, n.tried)
	if err != nil {
		return nil
	}
	welcome, err := n.greetOn(ctx, p, hello)
	if err != nil {
		return nil
	}
	return welcome.Neighbours
}

func (n *node) greetOn(ctx context.Context, p *peer, hello wire.Hello) (welcome *wire.Welcome, err error) {
	select {
	case n.greeting <- struct{}{}:
		defer func() { <-n.greeting }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	hello.Shares, hello.Complaints = n.uploads.allowed(), n.neighbours.takeFailed()
	err = p.ask(ctx, &hello, nodeTimeout, wire.Into(&welcome))
	return welcome, err
}

func (n *node) serve(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
	relayed, isRelay := m.(*wire.Relay)
	if !isRelay {
		return reply(&wire.Ack{})
	}
	request, err := wire.Decode(relayed.Message)
	if err != nil {
		return err
	}
	signal, isSignal := request.(*wire.Signal)
	if !isSignal {
		return n.uploads.serve(ctx, request, reply)
	}
	if err := n.neighbours.signalled(relayed.From.ID, signal.Payload); err != nil {
		return err
	}
	return reply(&wire.Ack{})
}

func relay(to wire.Contact, m wire.Message) *wire.Relay {
	return &wire.Relay{To: to, Message: wire.Append(nil, m)}
}
