package link_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// echo answers a Signal with itself, and anything else when it is cancelled.
func echo(cancelled chan<- error) link.Handler {
	return func(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
		switch m.(type) {
		case *wire.Signal:
			defer time.Sleep(time.Millisecond) // As on a busy machine, it ends after its asker has moved on.
			return reply(m)
		case *wire.Ack:
			return io.EOF
		}
		<-ctx.Done()
		cancelled <- ctx.Err()
		return nil
	}
}

func pair(t *testing.T, handle link.Handler) (a, b *link.Link) {
	left, right := swarmtest.Pipe()
	a, b = link.New(left), link.New(right)
	for _, l := range []*link.Link{a, b} {
		go func() { _ = l.Run(t.Context(), handle) }()
	}
	return a, b
}

func TestRequestsRunBothWaysAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := pair(t, echo(nil))
		var wg sync.WaitGroup
		for i := range 1000 {
			wg.Go(func() {
				var reply *wire.Signal
				err := []*link.Link{a, b}[i%2].Ask(t.Context(), &wire.Signal{Payload: fmt.Sprint(i)}, wire.Into(&reply))
				if err != nil || reply.Payload != fmt.Sprint(i) {
					t.Errorf("request %d got %v, %v", i, reply, err)
				}
			})
		}
		wg.Wait()
		if err := a.Ask(t.Context(), &wire.Ack{}, nil); fmt.Sprint(err) != "refused: failed" {
			t.Errorf("a failed handler gave %v", err)
		}
		time.Sleep(time.Millisecond)
	})
}

func TestARequestPastTheLimitIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 256
		raw, conn := swarmtest.Pipe()
		go func() { _ = link.New(conn).Run(t.Context(), echo(make(chan error, limit))) }()
		for id := range uint64(limit + 1) {
			swarmtest.Must(t, raw.Send(wire.Append(binary.AppendUvarint([]byte{1}, id), &wire.Hello{})))
		}
		want := wire.Append(binary.AppendUvarint([]byte{2}, limit), &wire.Refusal{Code: wire.Busy})
		if got, err := raw.Receive(); !bytes.Equal(got, want) {
			t.Errorf("got %x, %v, want %x", got, err, want)
		}
		swarmtest.Must(t, raw.Send(wire.Append([]byte{1, 0}, &wire.Hello{})))
		if got, err := raw.Receive(); err == nil {
			t.Errorf("a number used twice got %x, and the link stays open", got)
		}
	})
}

func TestAHandlerEndsWithItsAskerOrItsLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cancelled, asked := make(chan error), make(chan error)
		a, b := pair(t, echo(cancelled))
		ctx, cancel := context.WithCancel(t.Context())
		for _, c := range []struct {
			ctx  context.Context
			end  func()
			want error
		}{{ctx, cancel, context.Canceled}, {t.Context(), b.Close, link.ErrClosed}} {
			go func() { asked <- a.Ask(c.ctx, &wire.Hello{}, nil) }()
			synctest.Wait()
			c.end()
			if err := <-asked; !errors.Is(err, c.want) || <-cancelled == nil {
				t.Errorf("got %v, want %v", err, c.want)
			}
		}
	})
}

func TestAPeerThatBreaksTheProtocolIsCutOff(t *testing.T) {
	hello := wire.Append([]byte{1, 7}, &wire.Hello{})
	for name, packets := range map[string][][]byte{"empty": {{}}, "no number": {{1}}, "a number used twice": {hello, hello}} {
		synctest.Test(t, func(t *testing.T) {
			raw, conn := swarmtest.Pipe()
			go func() {
				for _, packet := range packets {
					_ = raw.Send(packet)
				}
			}()
			if err := link.New(conn).Run(t.Context(), echo(make(chan error, 1))); err == nil || errors.Is(err, io.EOF) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}
