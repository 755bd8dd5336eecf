// Package ratelimit limits how often each of many peers, or origins, may do something.
package ratelimit

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/core/lru"
)

const (
	// burstSeconds is how many seconds' worth may come at once.
	burstSeconds = 4
	maxKeys      = 1 << 14
	idleTime     = time.Minute
)

// A Keyed has a token bucket for each key that was seen lately. It is safe for concurrent use.
type Keyed[Key comparable] struct {
	perSecond float64

	mu      sync.Mutex
	buckets *lru.Table[Key, *rate.Limiter] // made at the first use
}

// New returns a limit of perSecond events for each key.
func New[Key comparable](perSecond float64) *Keyed[Key] {
	return &Keyed[Key]{perSecond: perSecond}
}

// Allow takes a token from a key's bucket, and reports whether there was one.
func (k *Keyed[Key]) Allow(key Key) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.buckets == nil {
		k.buckets = lru.New[Key, *rate.Limiter](maxKeys)
	}
	bucket, ok := k.buckets.Get(key)
	if !ok {
		bucket = NewBucket(k.perSecond)
	}
	k.buckets.Put(key, bucket, idleTime)
	return bucket.Allow()
}

// NewBucket returns a single full bucket.
func NewBucket(perSecond float64) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(perSecond), max(int(burstSeconds*perSecond), 1))
}
