// Package coherent is a linearizable cache across a site's own nodes. One of them, the
// home, sits by the source of the data, and every write passes through it. The others are edges.
//
// An edge may answer from its own cache only while it holds a lease from the home. The home lets
// no write commit until each edge with a lease has heard of it, or that lease has run out. An edge
// without a lease asks one that has one. So the edges with leases, the synchronous set, are a
// trade between reads and writes, which the home settles by a threshold on their distance.
//
// The package knows neither HTTP nor SQL. A [Face] gives the bytes their meaning.
package coherent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// defaultTerm is how long a lease lasts, and so the longest that a lost edge holds a write up.
// It is no setting, as a home that restarts must know what it granted before.
const defaultTerm = 2 * time.Second

// Config describes a node.
type Config struct {
	Host host.Host
	Log  *slog.Logger
	// Credential shows other nodes that this one is the site's own. Admits checks theirs.
	Credential []byte
	Admits     func(id peer.ID, credential []byte) bool
	// ReadOnly, unless nil, reports whether a credential is good for reading alone. Such an edge
	// makes no call, voids nothing, and answers no other edge.
	ReadOnly func(credential []byte) bool

	// Term, for tests, replaces the term of a lease. All other waits are in proportion.
	Term time.Duration
	// Leaseless, for tests, has an edge trust its cache until it is told otherwise.
	Leaseless bool
}

// A Layout names the home. The zero one has none, and leaves the node out.
type Layout struct {
	Home peer.AddrInfo
	// Threshold is the longest round trip to an edge of the synchronous set, if Fixed.
	// Otherwise the home adapts it.
	Threshold time.Duration
	Fixed     bool
}

// A Face is one kind of source. Its methods run at the home.
type Face interface {
	// Read asks the source, which must show only what has been committed. The value may be
	// kept for the lifetime, unless a write comes first. It must refuse a query that writes, or
	// whose key or tables are not its request's, as the edge may be one that only reads.
	Read(ctx context.Context, q Query) (value []byte, lifetime time.Duration, err error)
	// Serve answers a [Cluster.Call]. Whatever it changes it puts between [Cluster.Prepare]
	// and the function which that returns. Its error goes to the caller.
	Serve(*Link) error
}

// ErrOutside reports that this node is neither the home nor an edge.
var ErrOutside = errors.New(`this peer is neither the home nor an edge: it must be running and listening, with a site key or an edge key, ` +
	`and the site file must name a home in "strong"`)

// A Cluster is one node's part in the cache. It is safe for concurrent use.
type Cluster struct {
	cfg   Config
	faces sync.Map // of Face, by name

	arrangeMu sync.Mutex
	role      atomic.Pointer[role]
}

// A role is a node's state under one home. It has either home or edge.
type role struct {
	*Cluster
	homeID  peer.ID
	tasks   *task.Group
	cache   *cache
	flights flights
	home    *home
	edge    *edge
}

// New returns a node that is outside until [Cluster.Arrange].
func New(cfg Config) *Cluster {
	cfg.Term = cmp.Or(cfg.Term, defaultTerm)
	if cfg.ReadOnly == nil {
		cfg.ReadOnly = func([]byte) bool { return false }
	}
	return &Cluster{cfg: cfg}
}

// Handle gives a face its name, and reports false if another has that.
func (c *Cluster) Handle(name string, f Face) bool {
	_, taken := c.faces.LoadOrStore(name, f)
	return !taken
}

// Arrange makes the node the home, an edge or neither.
func (c *Cluster) Arrange(l Layout) {
	c.arrangeMu.Lock()
	defer c.arrangeMu.Unlock()
	r := c.role.Load()
	if r != nil && r.homeID != l.Home.ID {
		c.role.Store(nil)
		c.cfg.Host.RemoveStreamHandler(Protocol)
		r.close()
		r = nil
	}
	switch {
	case l.Home.ID == "":
	case r == nil:
		r = &role{Cluster: c, homeID: l.Home.ID, tasks: task.NewGroup(), cache: newCache()}
		if l.Home.ID == c.cfg.Host.ID() {
			r.home = startHome(r, l)
		} else {
			r.edge = startEdge(r, l.Home)
		}
		c.role.Store(r)
		c.cfg.Host.SetStreamHandler(Protocol, r.serveStream)
	case r.home != nil:
		r.home.arrange(l)
	default:
		r.edge.setHome(l.Home)
	}
}

// Tune, for tests, changes the configuration of a node that has not yet been the home or an edge.
func (c *Cluster) Tune(change func(*Config)) {
	c.arrangeMu.Lock()
	defer c.arrangeMu.Unlock()
	if c.role.Load() != nil {
		panic("coherent: Tune after Arrange")
	}
	change(&c.cfg)
}

// Close leaves the cluster. A home first gives the writes under way a moment to end.
func (c *Cluster) Close() { c.Arrange(Layout{}) }

func (r *role) close() {
	if r.home != nil {
		r.home.drain()
	}
	r.tasks.Close()
}

// A State is what a node is to the cluster.
type State string

// The states.
const (
	Outside      State = ""
	Home         State = "home"
	Synchronous  State = "synchronous"
	Asynchronous State = "asynchronous"
	Excluded     State = "excluded"
)

// Status is a node's state at one moment.
type Status struct {
	State State
	// Edges counts those that the home has, and Synchronous those in the set.
	Edges, Synchronous int
}

// Status returns the node's present state.
func (c *Cluster) Status() Status {
	r := c.role.Load()
	switch {
	case r == nil:
		return Status{}
	case r.home != nil:
		return r.home.status()
	}
	return r.edge.status()
}

func statusOf(state State, roster []rosterEntry) Status {
	s := Status{State: state, Edges: len(roster)}
	for _, l := range roster {
		if l.Synchronous {
			s.Synchronous++
		}
	}
	return s
}
