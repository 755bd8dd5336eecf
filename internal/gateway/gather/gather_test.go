package gather_test

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/internal/gateway/gather"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestPartsOfAnySizeArriveWholeOnOneConnection(t *testing.T) {
	var (
		parts atomic.Pointer[[][]byte]
		conns atomic.Int64
	)
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Length", strconv.Itoa(len(bytes.Join(*parts.Load(), nil))))
			if !gather.Write(w, r, *parts.Load()) {
				t.Error("the connection does not gather")
			}
		}),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				conns.Add(1)
			}
		},
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	swarmtest.Must(t, err)
	go func() { _ = gather.Serve(server, l) }()
	defer server.Close()

	sizes := rapid.SliceOfN(rapid.SampledFrom([]int{0, 1, 2047, 2048, 3900, 4096, 4097, 40960, 1 << 20}), 0, 6)
	swarmtest.Property(t, func(t *rapid.T) {
		var sent [][]byte
		for _, size := range sizes.Draw(t, "sizes") {
			sent = append(sent, swarmtest.Random(size))
		}
		parts.Store(&sent)
		resp, err := http.Get("http://" + l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if got, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(got, bytes.Join(sent, nil)) {
			t.Fatalf("got %d bytes, %v", len(got), err)
		}
	})
	if conns.Load() != 1 {
		t.Errorf("it took %d connections", conns.Load())
	}
}

func TestAnotherServersResponseIsLeftAlone(t *testing.T) {
	w := httptest.NewRecorder()
	if gather.Write(w, httptest.NewRequest("GET", "/", nil), [][]byte{{1}}) || w.Body.Len() > 0 {
		t.Error("it wrote")
	}
}
