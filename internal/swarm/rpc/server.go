// Package rpc carries requests between nodes: one request on a libp2p stream, and then its replies.
//
// Each part of a node registers its handlers with [Handle], and sends with a [Client]. A
// request from or to a browser travels in a [wire.Relay], by way of the browser's node.
package rpc

import (
	"context"
	"log/slog"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/ratelimit"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
)

const (
	// FrameTimeout is how long another peer may take to send or take one message.
	FrameTimeout = 30 * time.Second
	// WriteRate bounds the [Write] requests taken from one node each second.
	WriteRate = 500
)

// Reply sends one reply to a request.
type Reply = func(wire.Message) error

// A Handler answers one request. If it returns an error, a [wire.Refusal] is the last reply.
// The node has vouched for from's ID, and for nothing else in it.
type Handler[Request wire.Message] func(ctx context.Context, from wire.Contact, m Request, reply Reply) error

// A Rule restricts who may send a request, or how often.
type Rule int

const (
	// Write marks a request that makes the node keep something. Those count toward [WriteRate].
	Write Rule = iota
	// NodesOnly marks a request that no browser may send.
	NodesOnly
)

type route struct {
	handle           Handler[wire.Message]
	write, nodesOnly bool
}

// A Server answers other nodes. Once its handlers are registered it is safe for concurrent use.
type Server struct {
	tasks      *task.Group
	reputation *reputation.Table
	log        *slog.Logger

	routes   map[reflect.Type]route
	writes   *ratelimit.Keyed[wire.PeerID]
	requests atomic.Int64
}

// NewServer returns a server that has no handlers. It answers until tasks is closed.
func NewServer(tasks *task.Group, peers *reputation.Table, log *slog.Logger) *Server {
	return &Server{
		tasks:      tasks,
		reputation: peers,
		log:        log,
		routes:     map[reflect.Type]route{},
		writes:     ratelimit.New[wire.PeerID](WriteRate),
	}
}

// Handle registers the handler for one type of request.
func Handle[Request wire.Message](s *Server, handler Handler[Request], rules ...Rule) {
	s.routes[reflect.TypeFor[Request]()] = route{
		handle: func(ctx context.Context, from wire.Contact, m wire.Message, reply Reply) error {
			return handler(ctx, from, m.(Request), reply)
		},
		write:     slices.Contains(rules, Write),
		nodesOnly: slices.Contains(rules, NodesOnly),
	}
}

// ServeStream answers the request on a stream.
func (s *Server) ServeStream(stream network.Stream) {
	defer stream.Close()
	if !s.tasks.Enter() {
		return
	}
	defer s.tasks.Leave()
	ctx := s.tasks.Context()
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	defer stop()

	from := stream.Conn().RemotePeer()
	s.reputation.HeardFrom(from)
	reply := func(m wire.Message) error {
		_ = stream.SetWriteDeadline(time.Now().Add(FrameTimeout)) // It fails only on a dead stream.
		return wire.Write(stream, m)
	}
	if err := s.serve(ctx, stream, wire.PeerID(from), reply); err != nil {
		s.log.Debug("a request from a peer failed", "peer", from, "error", err)
		_ = reply(wire.RefusalFor(err)) // It fails only if the asker has gone.
	}
}

func (s *Server) serve(ctx context.Context, stream network.Stream, from wire.PeerID, reply Reply) error {
	_ = stream.SetReadDeadline(time.Now().Add(FrameTimeout))
	m, err := wire.Read(stream)
	if err != nil {
		return err
	}
	s.Count(m)
	if !s.Admit(from, m) {
		return &wire.Refusal{Code: wire.Busy}
	}
	return s.Dispatch(ctx, wire.Contact{ID: from}, m, reply)
}

// Admit charges a request to a node's limit, and reports whether to answer it.
func (s *Server) Admit(from wire.PeerID, m wire.Message) bool {
	if s.reputation.IsLiar(from) {
		return false
	}
	if s.routes[reflect.TypeOf(unwrapped(m))].write {
		return s.writes.Allow(from)
	}
	return true
}

// Dispatch passes a request that has been admitted to its handler.
func (s *Server) Dispatch(ctx context.Context, from wire.Contact, m wire.Message, reply Reply) error {
	r, ok := s.routes[reflect.TypeOf(m)]
	if !ok || (r.nodesOnly && from.Browser) {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	return r.handle(ctx, from, m, reply)
}

// Count counts a request from another peer, unless it moves chunks.
func (s *Server) Count(m wire.Message) {
	if !movesChunks(unwrapped(m)) {
		s.requests.Add(1)
	}
}

// Requests returns that count.
func (s *Server) Requests() int64 { return s.requests.Load() }

// Acknowledge ends a handler whose only answer is yes or no.
func Acknowledge(reply Reply, err error) error {
	if err != nil {
		return err
	}
	return reply(&wire.Ack{})
}

// unwrapped returns the request within a relay, or else m itself.
func unwrapped(m wire.Message) wire.Message {
	relay, ok := m.(*wire.Relay)
	if !ok {
		return m
	}
	inner, err := wire.Decode(relay.Message)
	if err != nil {
		return m
	}
	return inner
}

func movesChunks(m wire.Message) bool {
	switch m.(type) {
	case *wire.RequestChunk, *wire.HandoverChunk:
		return true
	}
	return false
}
