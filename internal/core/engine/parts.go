package engine

import (
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Config is what a platform gives its engine. The interfaces in it are called
// concurrently, and must return soon after their context is done.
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
	// Borrows, if not nil, reports whether a body from the swarm is to be read and not kept.
	Borrows func(*fmd.FMD) bool

	// Key, one of the site's, makes this peer a witness.
	Key ed25519.PrivateKey
	// SiteRun marks a node that the site runs, which serve counts do not bind.
	SiteRun bool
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
	// Witness has a witness fetch, sign and publish a query.
	Witness(ctx context.Context, q *policy.Query) (*fmd.FMD, error)
}

// Holders move chunks. Nothing that they deliver is trusted.
type Holders interface {
	// Prefers reports whether a holder is of the kind to ask first.
	Prefers(holder wire.Contact) bool
	// Warm says that a holder is next in line, in case connecting to it is slow.
	Warm(holder wire.Contact)
	// Chunks asks one holder for a run of chunks, and calls deliver with each in
	// order. It stops at deliver's first error. The bytes are deliver's to keep or overwrite.
	Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(Piece) error) error
	// Locate gets one chunk from the nodes nearest its CID.
	Locate(ctx context.Context, m *wire.RequestChunk) ([]byte, error)
	// HandOver gives a chunk to its route's set, or the nodes nearest its CID. With again set, they may
	// well have it from an earlier FMD.
	HandOver(ctx context.Context, m *wire.HandoverChunk, again bool)
}

// A Piece is a chunk, and where it came from.
type Piece struct {
	Data   []byte
	Source policy.Source

	room []byte // to be recycled once Data has been read
}

// The Origin sends a fetch as it is, follows no redirect, and decodes any content
// coding that it asked for. The context covers the response's body too. A
// response that a browser is not shown has the status 0.
type Origin interface {
	Fetch(ctx context.Context, f policy.Fetch) (*Response, error)
}

// A Response is an HTTP response. Its receiver must close the body, and may do
// so during a read.
type Response struct {
	Status int
	Header policy.Header
	Body   io.ReadCloser
}

// InHand is the body of a short hit, which is all in memory.
type InHand struct {
	Parts [][]byte // that are yet to be read; they must not be changed
}

func (b *InHand) Read(p []byte) (int, error) {
	if len(b.Parts) == 0 {
		return 0, io.EOF
	}
	n := copy(p, b.Parts[0])
	if b.Parts[0] = b.Parts[0][n:]; len(b.Parts[0]) == 0 {
		b.Parts = b.Parts[1:]
	}
	return n, nil
}

func (*InHand) Close() error { return nil }

// An Answer is the engine's word on a request.
type Answer struct {
	policy.Outcome
	// Response is nil if the platform is to send the caller's own request to
	// the origin, untouched.
	Response *Response
}

func pass(reason policy.Reason) Answer { return Answer{Outcome: policy.Forwarded(reason)} }

func notCached() Answer {
	return Answer{policy.Forwarded(policy.NotCached), &Response{504, policy.Header{"content-length": {"0"}}, noBody()}}
}

type readCloser struct {
	io.Reader
	io.Closer
}

type closer func()

func (c closer) Close() error {
	c()
	return nil
}

func noBody() io.ReadCloser { return io.NopCloser(io.MultiReader()) }
