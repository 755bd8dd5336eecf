package browser

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A Lie is one way of serving dishonestly. The zero value is the truth.
type Lie int

// The lies.
const (
	Corrupt  Lie = iota + 1 // changes each chunk
	Forge                   // sends a body of its own, under the true signature
	Withhold                // lists a page's files, and sends none
	Trickle                 // sends each reply just before it would be given up on
)

// Lies returns all of them.
func Lies() []Lie { return []Lie{Corrupt, Forge, Withhold, Trickle} }

// tell returns the liar's way of replying, for a site with some waitMs.
func (l Lie) tell(ctx context.Context, wait time.Duration, reply func(wire.Message) error) func(wire.Message) error {
	if l == 0 {
		return reply
	}
	rubbish := []byte("not what the origin sent")
	return func(m wire.Message) error {
		switch m := m.(type) {
		case *wire.Page:
			return reply(m)
		case *wire.ReplyChunk:
			if l == Corrupt || l == Forge {
				return reply(&wire.ReplyChunk{Data: rubbish})
			}
		case *wire.ReplyFMD:
			if l == Forge {
				forged := *m.Listing.FMD
				forged.Body = chunk.Describe(rubbish)
				return reply(&wire.ReplyFMD{Listing: wire.Listing{FMD: &forged}, Following: min(m.Following, 1)})
			}
		}
		if l == Withhold {
			<-ctx.Done()
		}
		if l == Trickle {
			task.Sleep(ctx, wait/5)
		}
		return reply(m)
	}
}
