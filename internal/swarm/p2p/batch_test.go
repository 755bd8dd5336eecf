package p2p

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestBatchersCarryWhatWasWrittenBeforeClose(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	swarmtest.Must(t, err)
	defer l.Close()
	size := rapid.SampledFrom([]int{1, 12, 4096, 16406, batchSize - 1, batchSize, 3*batchSize + 1})
	swarmtest.Property(t, func(t *rapid.T) {
		writes, reads := rapid.SliceOfN(size, 0, 8).Draw(t, "writes"), rapid.SliceOfN(size, 1, 4).Draw(t, "reads")
		dialled, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		accepted, _ := l.Accept()
		from, to := newBatcher(dialled), newBatcher(accepted)
		defer to.Close()

		sent := make(chan []byte, 1)
		go func() {
			var all []byte
			for _, n := range writes {
				data := swarmtest.Random(n)
				all = append(all, data...)
				_, _ = from.Write(data)
				clear(data)
			}
			_ = from.Close()
			sent <- all
		}()
		var got []byte
		for i := 0; err == nil; i++ {
			buffer, n := make([]byte, max(reads[i%len(reads)], 512)), 0
			n, err = to.Read(buffer)
			got = append(got, buffer[:n]...)
		}
		if want := <-sent; !errors.Is(err, io.EOF) || !bytes.Equal(got, want) {
			t.Fatalf("got %d bytes of %d, %v", len(got), len(want), err)
		}
	})
}

func TestAPeerThatDoesNotReadHoldsTheWriterButNotClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		defer far.Close()
		b, written := newBatcher(near), make(chan int)
		go func() {
			n, _ := b.Write(make([]byte, 10*batchSize))
			written <- n
		}()
		synctest.Wait()
		start := time.Now()
		_ = b.Close()
		if n := <-written; n != 2*batchSize || time.Since(start) != linger {
			t.Errorf("it took %d bytes, and %v to close", n, time.Since(start))
		}
		if _, err := b.Write([]byte{1}); err == nil {
			t.Error("wrote after Close")
		}
	})
}
