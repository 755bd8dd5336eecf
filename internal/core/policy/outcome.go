// Package policy decides what may be shared, with whom and for how long. It does
// no I/O, and is the one place where HTTP's caching rules live: the engine, the
// witness and the Sign middleware all ask it.
package policy

import (
	"strconv"
	"strings"
	"time"
)

// A Source is where a body came from.
type Source string

// The sources. A peer is a browser here, and a node a Go process.
const (
	FromLocal  Source = "local"
	FromPeer   Source = "peer"
	FromNode   Source = "node"
	FromOrigin Source = "origin"
)

// A Reason says why a request went to the origin. The empty one is no objection.
type Reason string

// The request cannot be shared.
const (
	NoRoute       Reason = "no-route"
	Method        Reason = "method"
	Authorization Reason = "authorization"
	Cookie        Reason = "cookie"
	FirstRequest  Reason = "first-request"
	StartPage     Reason = "start-page"
	Overloaded    Reason = "overloaded"
	RequestBody   Reason = "request-body"
	RequestHeader Reason = "request-header"
	Redirect      Reason = "redirect"
	CrossOrigin   Reason = "cross-origin"
	Reload        Reason = "reload"
	NotCached     Reason = "only-if-cached"
	Closed        Reason = "closed"
	Strong        Reason = "strong"
	NoHome        Reason = "no-home"
)

// The swarm did not deliver.
const (
	NoPeers       Reason = "no-peers"
	NotFound      Reason = "not-found"
	Expired       Reason = "expired"
	Invalidated   Reason = "invalidated"
	Purged        Reason = "purged"
	Revalidated   Reason = "revalidated"
	Untrusted     Reason = "untrusted"
	HoldersFailed Reason = "holders-failed"
	PinMismatch   Reason = "integrity"
	Timeout       Reason = "timeout"
	LeaseTimeout  Reason = "lease-timeout"
	LeasePassed   Reason = "lease-passed"
	Vary          Reason = "vary"
	Collapsed     Reason = "collapsed"
	Unreachable   Reason = "origin-unreachable"
)

// The response cannot be shared.
const (
	Private     Reason = "private"
	NoStore     Reason = "no-store"
	SetCookie   Reason = "set-cookie"
	NoLifetime  Reason = "no-lifetime"
	Status      Reason = "status"
	OriginError Reason = "origin-error"
	Encoded     Reason = "content-encoding"
	WrongType   Reason = "content-type"
	Stream      Reason = "stream"
	TooLarge    Reason = "too-large"
	BadHeader   Reason = "response-header"
	Unsliced    Reason = "unsliced"
)

// An Outcome is how a request was answered.
type Outcome struct {
	Source Source
	Reason Reason // set if Source is FromOrigin
	// Stale is how long ago a copy that answered has expired.
	Stale time.Duration
	// Sliced is set if the body comes in slices. The rest is then true of the first.
	Sliced bool
}

// Forwarded is the outcome of a request that went to the origin.
func Forwarded(reason Reason) Outcome { return Outcome{Source: FromOrigin, Reason: reason} }

// CacheStatus returns the outcome as a member of the Cache-Status field of
// RFC 9211.
func (o Outcome) CacheStatus() string {
	switch {
	case o.Source == FromOrigin:
		return "crowdcache; fwd=" + o.Reason.forward() + "; detail=" + string(o.Reason)
	case o.Stale > 0:
		return "crowdcache; hit; detail=" + string(o.Source) + "; ttl=-" + strconv.Itoa(int(o.Stale/time.Second)+1)
	}
	return "crowdcache; hit; detail=" + string(o.Source)
}

// ForwardReason returns the reason in what [Outcome.CacheStatus] has written, and reports false for a hit.
func ForwardReason(cacheStatus string) (Reason, bool) {
	rest, forwarded := strings.CutPrefix(cacheStatus, "crowdcache; fwd=")
	_, reason, _ := strings.Cut(rest, "; detail=")
	return Reason(reason), forwarded
}

// Shareable reports whether a miss was the swarm's, and says nothing against sharing.
func (r Reason) Shareable() bool {
	if r == LeasePassed || r == Unreachable {
		return false
	}
	return r.forward() == "miss" || r.forward() == "stale"
}

func (r Reason) forward() string {
	switch r {
	case NoPeers, NotFound, Untrusted, HoldersFailed, PinMismatch, Timeout,
		LeaseTimeout, LeasePassed, Collapsed, Unreachable, NotCached:
		return "miss"
	case Expired, Invalidated, Purged, Revalidated:
		return "stale"
	case Vary:
		return "vary-miss"
	case Method:
		return "method"
	case Reload:
		return "request"
	}
	return "bypass"
}
