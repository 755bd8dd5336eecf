package engine

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Config is what a platform gives its engine. Its interfaces and functions must all be
// set. They are called concurrently, and must return soon after their context is done.
type Config struct {
	Site      *site.Site
	Store     *store.Store
	Purges    *purge.Book
	Directory Directory
	Holders   Holders
	Origin    Origin
	// Now tells the time by which FMDs expire.
	Now func() time.Time
	// Warn receives problems that no caller is waiting to hear of.
	Warn func(error)

	// Count is told of the bytes that callers read from the store and the swarm.
	Count func(policy.Source, int64)
	// Uploads reports whether this peer may give anything to others just now.
	Uploads func() bool
	// SkipsStore reports whether a body from the swarm is to be read and not kept.
	SkipsStore func(*fmd.FMD) bool

	// Key is optional. It is one of the site's, and makes this peer a witness.
	Key ed25519.PrivateKey
	// SiteRun marks a node that the site runs, which serve counts do not bind.
	SiteRun bool
	// Guest marks a peer whose own fetches count for nothing, even among members. It keeps a
	// response only if the origin's signature, a witness or a pin vouches for those very bytes.
	Guest bool
	// DialCost is zero where connecting to a holder is quick, as it is between nodes.
	DialCost DialCost
}

// A DialCost is what a first connection to a holder costs.
type DialCost struct {
	// Time is how much longer than usual a holder may take over its first chunk. If it is not
	// zero, a late start is routine and is not held against the holder.
	Time time.Duration
	// MinRun is the fewest chunks that are worth a connection.
	MinRun int
}

// ErrAlone is how a [Directory] says that it knows no other node.
var ErrAlone = errors.New("no other node is known")

// The Directory says who holds what, and who is fetching it. Nothing that it
// returns is trusted.
type Directory interface {
	// Find walks toward the key until accept takes a listing. If none is taken
	// it returns the key's arbiters, the nearest first; with ErrAlone that may
	// still be this node.
	Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) (arbiters []wire.Contact, err error)
	// Lease sends a lease message to an arbiter. A listing in it is handed over
	// with this peer as its holder.
	Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error)
	// Publish hands a listing to the nodes nearest its key, with this peer as
	// its holder.
	Publish(ctx context.Context, l wire.Listing)
	// Announce is Publish for a listing that those nodes probably have.
	Announce(ctx context.Context, l wire.Listing)
	// Withdraw says that this peer no longer offers an object.
	Withdraw(ctx context.Context, f *fmd.FMD)
	// Witness has a witness fetch, sign and publish a query, and lists it as the holder. With
	// instead set, this peer is waiting to read that copy.
	Witness(ctx context.Context, q *policy.Query, instead bool) (wire.Listing, error)
}

// Holders move chunks. Nothing that they deliver is trusted.
type Holders interface {
	// Prefers reports whether a holder is of the kind to ask first.
	Prefers(holder wire.Contact) bool
	// Chunks asks one holder for a run of chunks, and calls deliver with each in
	// order. It stops at deliver's first error. The bytes are deliver's to keep or overwrite.
	Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(Piece) error) error
	// Locate gets one chunk from the nodes nearest its CID.
	Locate(ctx context.Context, m *wire.RequestChunk) ([]byte, error)
	// HandOver gives a chunk to its route's set, or the nodes nearest its CID. With again
	// set, they may well have it from an earlier FMD.
	HandOver(ctx context.Context, m *wire.HandoverChunk, again bool)
}

// A Piece is a chunk, and where it came from.
type Piece struct {
	Data   []byte
	Source policy.Source

	buffer []byte // to be recycled once Data has been read
}

// The Origin sends a fetch as it is, follows no redirect, and decodes any content
// coding that it asked for. The context covers the response's body too.
type Origin interface {
	Fetch(ctx context.Context, f policy.Fetch) (*Response, error)
}
