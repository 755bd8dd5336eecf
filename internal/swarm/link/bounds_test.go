package link_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestThe257thRequestIsBusyUnlessAnotherEndsWithin100ms(t *testing.T) {
	const opRequest, opReply = 1, 2
	packet := func(op byte, id uint64, m wire.Message) []byte {
		return wire.Append(binary.AppendUvarint([]byte{op}, id), m)
	}
	for endsAfter, want := range map[time.Duration]wire.Message{
		100*time.Millisecond - 1: &wire.Signal{},
		100*time.Millisecond + 1: &wire.Refusal{Code: wire.Busy},
	} {
		synctest.Test(t, func(t *testing.T) {
			raw, conn := swarmtest.Pipe()
			handle := func(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
				switch m.(type) {
				case *wire.Signal:
					return reply(m)
				case *wire.Ack:
					time.Sleep(endsAfter)
				default:
					<-ctx.Done()
				}
				return nil
			}
			go func() { _ = link.New(conn).Run(t.Context(), handle) }()
			for id := range uint64(255) {
				swarmtest.Must(t, raw.Send(packet(opRequest, id, &wire.Hello{})))
			}
			swarmtest.Must(t, raw.Send(packet(opRequest, 255, &wire.Ack{})))
			swarmtest.Must(t, raw.Send(packet(opRequest, 256, &wire.Signal{})))
			start := time.Now()
			got, err := raw.Receive()
			if waited := time.Since(start); !bytes.Equal(got, packet(opReply, 256, want)) || waited != min(endsAfter, 100*time.Millisecond) {
				t.Errorf("with one ending after %v, it got %x after %v, %v", endsAfter, got, waited, err)
			}
			time.Sleep(time.Second)
		})
	}
}
