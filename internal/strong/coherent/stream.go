package coherent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// maxHello bounds what is read from a peer before it is known to be the site's own.
const maxHello = 8 << 10

var (
	// ErrUnreachable reports that the home did not answer.
	ErrUnreachable = errors.New("the home node cannot be reached")
	// ErrReadOnly reports that an edge's key is good for reading alone.
	ErrReadOnly = errors.New(`this edge's key is one of the site file's "readKeys", so it can neither write nor read round the cache`)

	errUnknownKey = errors.New("this edge's key is not in the other node's site file")
	errNotHome    = errors.New("that node is not the home by its own site file")
)

// Call returns a link to a face at the home, which lasts no longer than ctx. The caller must close it.
func (c *Cluster) Call(ctx context.Context, face string) (*Link, error) {
	r := c.role.Load()
	if r == nil {
		return nil, ErrOutside
	}
	if r.home != nil {
		near, far := net.Pipe()
		link := c.newLink(ctx, near, 2*c.cfg.Term)
		r.tasks.Go(func(ctx context.Context) { r.serve(ctx, far, r.homeID, hello{Purpose: purposeCall, Face: face}) })
		return link, nil
	}
	if c.cfg.ReadOnly(c.cfg.Credential) {
		return nil, ErrReadOnly
	}
	release, err := r.edge.calling.acquire(ctx)
	if err != nil {
		return nil, err
	}
	link, err := c.open(ctx, r.homeID, hello{Purpose: purposeCall, Face: face}, 2*c.cfg.Term)
	if err != nil {
		release()
		if ctx.Err() == nil {
			err = fmt.Errorf("%w: %w", ErrUnreachable, err)
		}
		return nil, err
	}
	context.AfterFunc(link.ctx, release)
	return link, nil
}

// maxStreams bounds an edge's reads under way, and apart from those its calls. A QUIC connection
// has 256 streams, and the session and the swarm need some.
const maxStreams = 112

// A semaphore lets so many in at a time, and has the others wait.
type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) (release func(), err error) {
	select {
	case s <- struct{}{}:
		return func() { <-s }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Cluster) dial(ctx context.Context, id peer.ID, limit time.Duration) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return c.cfg.Host.NewStream(ctx, id, Protocol)
}

func (c *Cluster) withCredential(greeting hello) *hello {
	greeting.Credential = c.cfg.Credential
	return &greeting
}

func (c *Cluster) open(ctx context.Context, id peer.ID, greeting hello, idleTimeout time.Duration) (*Link, error) {
	s, err := c.dial(ctx, id, idleTimeout)
	if err != nil {
		return nil, err
	}
	link := c.newLink(ctx, s, idleTimeout)
	if err := link.Send(c.withCredential(greeting)); err != nil {
		link.Close()
		return nil, err
	}
	return link, nil
}

func (r *role) serveStream(s network.Stream) {
	if !r.tasks.Enter() {
		_ = s.Reset()
		return
	}
	defer r.tasks.Leave()
	var greeting hello
	late := time.AfterFunc(r.cfg.Term, func() { _ = s.Reset() })
	_, frame, err := readFrame(idleReader{stream: s, idleTimeout: r.cfg.Term}, maxHello)
	inTime := late.Stop()
	if err == nil {
		err = codec.Decode(frame, &greeting)
	}
	if !inTime || err != nil {
		_ = s.Reset()
		return
	}
	id := s.Conn().RemotePeer()
	if !r.cfg.Admits(id, greeting.Credential) {
		_, _ = s.Write(frameOf(errorFrame, []byte(errUnknownKey.Error())))
		_ = s.Close()
		return
	}
	r.serve(r.tasks.Context(), s, id, greeting)
}

func (r *role) serve(ctx context.Context, s stream, id peer.ID, greeting hello) {
	link := r.newLink(ctx, s, 2*r.cfg.Term)
	defer link.Close()
	if err := r.answer(link, id, greeting); err != nil {
		_ = link.send(errorFrame, []byte(err.Error())) // It may be the link that has failed.
	}
}

func (r *role) answer(link *Link, id peer.ID, greeting hello) error {
	switch {
	case greeting.Purpose == purposeRead:
		return r.answerRead(link)
	case greeting.Purpose == purposePing:
		answerPings(link)
		return nil
	case r.home == nil:
		return errNotHome
	case greeting.Purpose == purposeJoin:
		return r.home.serveSession(id, greeting, link)
	case greeting.Purpose != purposeCall:
		return errors.New("the home does not know this request; upgrade it")
	case r.cfg.ReadOnly(greeting.Credential):
		return ErrReadOnly
	}
	face, err := r.face(greeting.Face)
	if err != nil {
		return err
	}
	return face.Serve(link)
}

func (c *Cluster) face(name string) (Face, error) {
	found, _ := c.faces.Load(name)
	if face, ok := found.(Face); ok {
		return face, nil
	}
	return nil, fmt.Errorf("the home node serves no %s", name)
}
