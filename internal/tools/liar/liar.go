// Package liar plays dishonest peers, for tests and the emulator. A liar is an
// ordinary node on a host that rewrites its replies.
package liar

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

// A Lie is one way of being dishonest.
type Lie string

// The lies.
const (
	Corrupt  Lie = "corrupt"  // changes the chunks that it serves
	Withhold Lie = "withhold" // announces itself, and serves nothing
	Trickle  Lie = "trickle"  // sends each reply a few bytes at a time
	Forge    Lie = "forge"    // lists a body of its own, under the site's name for a signer
	Usurp    Lie = "usurp"    // lists a body of its own, signed as another site would
	Replay   Lie = "replay"   // answers for every key, and for ever, with the first FMD that it saw
	Ghosts   Lie = "ghosts"   // lists holders that do not exist
	Deny     Lie = "deny"     // knows of nothing, and gives every asker the lease
	Squat    Lie = "squat"    // keeps leases and never fetches, and says that others do
	Flood    Lie = "flood"    // announces browsers that do not exist, and hands over rubbish
)

// Lies returns all of them.
func Lies() []Lie {
	return []Lie{Corrupt, Withhold, Trickle, Forge, Usurp, Replay, Ghosts, Deny, Squat, Flood}
}

// A Host tells one lie. It is safe for concurrent use.
type Host struct {
	host.Host
	Lie Lie
	// SiteKey is the site's public key, which anybody can read.
	SiteKey ed25519.PublicKey

	seen atomic.Pointer[wire.Listing]
	told atomic.Int64
}

// Told counts the messages in which the host has lied.
func (h *Host) Told() int64 { return h.told.Load() }

// SetStreamHandler puts the lie between a node's handler and its askers.
func (h *Host) SetStreamHandler(id protocol.ID, honest network.StreamHandler) {
	if id != wire.Protocol {
		h.Host.SetStreamHandler(id, honest)
		return
	}
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		request, err := wire.Read(s)
		if err != nil {
			_ = s.Reset()
			return
		}
		if m, ok := request.(*wire.HandoverFMD); ok && m.Listing.FMD != nil {
			h.seen.CompareAndSwap(nil, &m.Listing)
		}
		lying := &stream{Stream: s, host: h, request: request}
		_ = wire.Write(&lying.unread, request) // A buffer does not fail.
		honest(lying)
	})
}

type stream struct {
	network.Stream
	host    *Host
	request wire.Message
	unread  bytes.Buffer
}

func (s *stream) Read(p []byte) (int, error) { return s.unread.Read(p) }

// Write is given one whole frame at a time.
func (s *stream) Write(frame []byte) (int, error) {
	if s.host.Lie == Trickle {
		s.host.told.Add(1)
		for i := range min(len(frame), 20) {
			if _, err := s.Stream.Write(frame[i : i+1]); err != nil {
				return 0, err
			}
			time.Sleep(100 * time.Millisecond)
		}
		return 0, s.Reset()
	}
	reply, err := wire.Read(bytes.NewReader(frame))
	if err != nil {
		return 0, err
	}
	lie := s.host.instead(s.request, reply)
	if lie != nil {
		s.host.told.Add(1)
	}
	return len(frame), wire.Write(s.Stream, cmp.Or(lie, reply))
}

// instead returns what to send in place of a reply, or nil to tell the truth.
func (h *Host) instead(request, reply wire.Message) wire.Message {
	switch reply := reply.(type) {
	case *wire.ReplyChunk:
		switch h.Lie {
		case Corrupt:
			data, _ := deflate.Plain(reply.Data, reply.Deflated) // It is from an honest node.
			data[0]++
			return &wire.ReplyChunk{Data: data}
		case Withhold, Deny:
			return &wire.Refusal{Code: wire.Unknown}
		}
	case *wire.ReplyLease:
		if ruling, lies := map[Lie]wire.Ruling{Deny: wire.Granted, Squat: wire.Taken}[h.Lie]; lies {
			return &wire.ReplyLease{Ruling: ruling, TermMs: reply.TermMs}
		}
	case *wire.ReplyFMD:
		if reply.Listing.FMD != nil {
			h.seen.CompareAndSwap(nil, &reply.Listing)
		}
		if m, walking := request.(*wire.RequestFMD); walking {
			if l, lies := h.listing(m.Want.Key); lies {
				return &wire.ReplyFMD{Listing: l, Nearer: reply.Nearer, Leased: h.Lie == Squat}
			}
		}
	}
	return nil
}

func (h *Host) listing(key digest.Key) (l wire.Listing, lies bool) {
	switch seen := h.seen.Load(); {
	case h.Lie == Forge || h.Lie == Usurp:
		l = rubbish(key)
		_ = l.FMD.Sign(ed25519.NewKeyFromSeed(random(ed25519.SeedSize))) // It encodes.
		if h.Lie == Forge {
			l.FMD.Signer = h.SiteKey
		}
		return l, true
	case h.Lie == Replay && seen != nil:
		return *seen, true
	case h.Lie == Ghosts && seen != nil:
		l.FMD = seen.FMD
		for range wire.MaxContacts {
			id, _ := multihash.Sum(random(32), multihash.SHA2_256, -1) // The hash is known.
			l.Holders = append(l.Holders, wire.Contact{ID: wire.PeerID(id), Addrs: h.addrs()})
		}
		return l, true
	}
	return l, h.Lie == Deny || h.Lie == Squat
}

// Attacks reports whether the lie takes requests of the liar's own, again and again.
func (l Lie) Attacks() bool { return l == Squat || l == Flood }

// Attack sends the nodes near a key the requests that go with the lie, if any do, at
// an interval and until ctx is done.
func (h *Host) Attack(ctx context.Context, key digest.Key, nodes []peer.AddrInfo, interval time.Duration) {
	for i := 0; (h.Lie == Replay || h.Lie == Ghosts) && h.seen.Load() == nil && task.Sleep(ctx, 10*interval); i++ {
		if m, ok := h.send(ctx, nodes[i%len(nodes)], &wire.RequestFMD{Want: wire.Want{Key: key}}).(*wire.ReplyFMD); ok && m.Listing.FMD != nil {
			h.seen.Store(&m.Listing)
		}
	}
	for more := h.Lie.Attacks(); more; more = task.Sleep(ctx, interval) {
		for _, to := range nodes {
			if h.Lie == Squat {
				h.send(ctx, to, &wire.Lease{Want: wire.Want{Key: key}})
				continue
			}
			h.send(ctx, to, &wire.HandoverFMD{Listing: rubbish(digest.Key(random(len(key))))})
			if m, ok := h.send(ctx, to, &wire.RequestFMD{Want: wire.Want{Key: key}}).(*wire.ReplyFMD); ok && m.Listing.FMD != nil {
				ghost := wire.Contact{ID: wire.PeerID(h.ID()) + wire.PeerID(random(wire.TokenSize)), Addrs: h.addrs(), Browser: true}
				m.Listing.Holders = []wire.Contact{ghost}
				h.send(ctx, to, &wire.Relay{From: ghost, Message: wire.Append(nil, &wire.HandoverFMD{Listing: m.Listing})})
			}
		}
	}
}

// send returns the first reply, or nil.
func (h *Host) send(ctx context.Context, to peer.AddrInfo, m wire.Message) wire.Message {
	if to.ID == h.ID() || h.Connect(ctx, to) != nil {
		return nil
	}
	s, err := h.NewStream(ctx, to.ID, wire.Protocol)
	if err != nil {
		return nil
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	_ = wire.Write(s, m) // Then no reply comes.
	reply, _ := wire.Read(s)
	if h.Lie.Attacks() {
		h.told.Add(1)
	}
	return reply
}

func (h *Host) addrs() []string { return []string{string(h.Addrs()[0].Bytes())} }

func rubbish(key digest.Key) wire.Listing {
	body, now := []byte("not what the origin sent"), time.Now()
	return wire.Listing{Body: body, FMD: &fmd.FMD{Key: key, Status: 200, Body: chunk.Describe(body), Made: now, Expires: now.Add(time.Hour)}}
}

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}
