package rpc

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A requestStream is a stream that can only be read.
type requestStream struct {
	network.Stream
	request io.Reader
}

func (s requestStream) Read(p []byte) (int, error)    { return s.request.Read(p) }
func (requestStream) SetReadDeadline(time.Time) error { return nil }

func TestANodeTakes500WritesASecondFromAnotherAndDropsTheRestAsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		s, handled := NewServer(nil, reputation.New(nil, log), log), 0
		Handle(s, func(context.Context, wire.Contact, *wire.Announce, Reply) error {
			handled++
			return nil
		}, Write)
		var frame bytes.Buffer
		swarmtest.Must(t, wire.Write(&frame, new(wire.Announce)))
		send := func(from wire.PeerID) error {
			return s.serve(t.Context(), requestStream{request: bytes.NewReader(frame.Bytes())}, from, nil)
		}

		for _, allowed := range []int{4 * 500, 500} {
			handled = 0
			for range allowed {
				swarmtest.Must(t, send("a"))
			}
			if err := send("a"); err == nil || wire.RefusalFor(err).Code != wire.Busy || handled != allowed {
				t.Errorf("after %d, one more got %v, and %d were handled", allowed, err, handled)
			}
			swarmtest.Must(t, send("b"))
			time.Sleep(time.Second)
		}
	})
}
