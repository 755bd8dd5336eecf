package encode

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/andybalholm/brotli"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestTheCodingIsOneThatTheClientTakes(t *testing.T) {
	for accepted, want := range map[string]Coding{
		"": Identity, "identity": Identity, "zstd, deflate": Identity, "gzip;q=0": Identity, "*;q=0": Identity, "gzip;q=x": Identity,
		"gzip": Gzip, " GZIP ; Q=0.5 ": Gzip, "br;q=0.5, gzip": Gzip, "*, br;q=0": Gzip,
		"gzip, deflate, br, zstd": Brotli, "*": Brotli,
	} {
		r := httptest.NewRequest("GET", "/", nil)
		r.Header.Set("Accept-Encoding", accepted)
		header := http.Header{"Content-Type": {"text/css"}, "Vary": {"Origin"}}
		if got := Choose(r, 200, header, 1000); got != want || strings.Join(header["Vary"], ",") != "Origin,Accept-Encoding" {
			t.Errorf("%q: got %q, with %v", accepted, got, header)
		}
	}
}

func decoder(t *testing.T, coding Coding, r io.Reader) io.Reader {
	if coding == Brotli {
		return brotli.NewReader(r)
	}
	z, err := gzip.NewReader(r)
	swarmtest.Must(t, err)
	return z
}

func TestAStreamHoldsNothingBackAndPassesOnAFailure(t *testing.T) {
	broken := errors.New("the origin broke off")
	for _, coding := range []Coding{Gzip, Brotli} {
		source, origin := io.Pipe()
		resp := &http.Response{Header: http.Header{}, Body: source}
		Stream(resp, coding)
		go origin.Write([]byte("a start")) //nolint:errcheck // The read below checks it.
		got := make([]byte, len("a start"))
		_, err := io.ReadFull(decoder(t, coding, resp.Body), got)
		if err != nil || string(got) != "a start" {
			t.Errorf("%s: got %q, %v", coding, got, err)
		}
		origin.CloseWithError(broken)
		if _, err := io.ReadAll(resp.Body); !errors.Is(err, broken) {
			t.Errorf("%s: it ended with %v", coding, err)
		}
	}
}

func TestABodyIsCompressedOnce(t *testing.T) {
	cache, digest, text := NewCache(), [32]byte{1}, strings.Repeat("text ", 1000)
	unread := iotest.ErrReader(errors.New("it was read"))
	for _, coding := range []Coding{Gzip, Brotli} {
		if _, err := cache.Get(digest, coding, unread, 5000); err == nil {
			t.Errorf("%s: a body that failed was taken", coding)
		}
		for _, plain := range []io.Reader{strings.NewReader(text), unread} {
			encoded, err := cache.Get(digest, coding, plain, 5000)
			swarmtest.Must(t, err)
			if got, err := io.ReadAll(decoder(t, coding, bytes.NewReader(encoded))); err != nil || string(got) != text {
				t.Errorf("%s: got %.20q, %v", coding, got, err)
			}
		}
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	cache := NewCache()
	for i := range 100 {
		key := cacheKey{digest: [32]byte{byte(i)}}
		e := cache.entry(key)
		e.body = make([]byte, 1<<20)
		cache.settle(key, e)
	}
	if cache.bytes != cacheBytes || cache.entries.Len() != cacheBytes>>20 {
		t.Errorf("it has %d bytes in %d entries", cache.bytes, cache.entries.Len())
	}
}
