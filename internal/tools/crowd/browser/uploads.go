package browser

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// dailyAllowance is the default of data-upload-mb.
	dailyAllowance = 200_000_000
	// staleTime is how long past its expiry a copy still goes with its page.
	staleTime = 10 * time.Minute
	// maxObject is the longest body that goes with a page.
	maxObject = 2_000_000
	// exceptLength is how many of a key's bytes name it in a request for a page.
	exceptLength = 8
)

var errUnknown = &wire.Refusal{Code: wire.Unknown}

// uploads has a browser's copies, and serves them to others. It is safe for concurrent use.
type uploads struct {
	*Browser
	uploaded atomic.Int64

	mu     sync.Mutex
	copies map[digest.Key]*stored
}

// A whole is a checked FMD with all of its chunks.
type whole struct {
	fmd    *fmd.FMD
	chunks [][]byte
}

type stored struct {
	whole
	serves int
}

func (u *uploads) allowed() bool {
	return u.traits.Consents && u.traits.Uploads && u.hasTab() && u.uploaded.Load() < dailyAllowance
}

func (u *uploads) keep(w whole, serves int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.copies[w.fmd.Key] = &stored{whole: w, serves: serves}
}

// own returns the browser's copy, which may have expired.
func (u *uploads) own(key digest.Key) (whole, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	s, ok := u.copies[key]
	if !ok {
		return whole{}, false
	}
	return s.whole, true
}

// announce lists the browser as a holder.
func (u *uploads) announce(f *fmd.FMD) {
	if u.allowed() {
		u.node.tell(&wire.HandoverFMD{Listing: wire.Listing{FMD: f}})
	}
}

// offer returns a copy that may be given out, and has expired no longer ago than grace.
// With spend set it takes one of the copy's serves.
func (u *uploads) offer(key digest.Key, grace time.Duration, spend bool) (whole, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	s, ok := u.copies[key]
	if !ok || !u.allowed() || s.serves == 0 || time.Since(s.fmd.Expires) >= grace {
		return whole{}, false
	}
	if spend {
		s.serves--
	}
	return s.whole, true
}

func (u *uploads) serve(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
	reply = u.traits.Lie.tell(ctx, u.site.Wait, reply)
	switch m := m.(type) {
	case *wire.RequestPage:
		return u.servePage(m, reply)
	case *wire.RequestFMD:
		w, ok := u.offer(m.Want.Key, 0, m.Chunks > 0)
		if !ok {
			return errUnknown
		}
		return u.serveObject(w, min(m.Chunks, len(w.chunks)), reply)
	case *wire.RequestChunk:
		w, ok := u.offer(m.Key, staleTime, m.First == 0)
		if !ok || m.First+len(m.IDs) > len(w.chunks) || w.fmd.Body.IDs[m.First] != m.IDs[0] {
			return errUnknown
		}
		return u.send(w, m.First, len(m.IDs), reply)
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

func (u *uploads) servePage(m *wire.RequestPage, reply func(wire.Message) error) error {
	var keys []digest.Key
	for _, key := range u.pages.listOf(m.Page) {
		if w, ok := u.offer(key, staleTime, false); ok && w.fmd.Body.Length <= maxObject {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return errUnknown
	}
	if err := reply(&wire.Page{Keys: keys}); err != nil {
		return err
	}
	for _, key := range keys {
		if bytes.Contains(m.Except, key[:exceptLength]) || int(key[len(key)-1])%max(m.Parts, 1) != m.Part {
			continue
		}
		w, ok := u.offer(key, staleTime, true)
		if !ok {
			continue
		}
		if err := u.serveObject(w, len(w.chunks), reply); err != nil {
			return err
		}
	}
	return reply(&wire.Ack{})
}

func (u *uploads) serveObject(w whole, count int, reply func(wire.Message) error) error {
	if err := reply(&wire.ReplyFMD{Listing: wire.Listing{FMD: w.fmd}, Following: count}); err != nil {
		return err
	}
	return u.send(w, 0, count, reply)
}

func (u *uploads) send(w whole, first, count int, reply func(wire.Message) error) error {
	for i := first; i < first+count; i++ {
		c := u.world.checker.deflated.Reply(&wire.RequestChunk{Deflate: true}, w.fmd, i, w.chunks[i])
		if u.uploaded.Add(int64(c.Size())) > dailyAllowance {
			return &wire.Refusal{Code: wire.Busy}
		}
		if err := reply(c); err != nil {
			return err
		}
	}
	return nil
}
