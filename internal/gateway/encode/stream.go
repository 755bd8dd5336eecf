package encode

import (
	"bytes"
	"io"
	"net/http"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
)

// The efforts for a body that is compressed as it passes, and for one whose result is kept.
const (
	gzipPassing, gzipKept     = 6, gzip.BestCompression
	brotliPassing, brotliKept = 4, 7
	// brotliWindow is the logarithm of the window's size. It bounds a passing body's memory.
	brotliWindow = 18
)

type compressor interface {
	io.WriteCloser
	Flush() error
}

func newCompressor(w io.Writer, coding Coding, kept bool) compressor {
	switch {
	case coding == Brotli && kept:
		return brotli.NewWriterLevel(w, brotliKept)
	case coding == Brotli:
		return brotli.NewWriterOptions(w, brotli.WriterOptions{Quality: brotliPassing, LGWin: brotliWindow})
	}
	level := gzipPassing
	if kept {
		level = gzipKept
	}
	z, _ := gzip.NewWriterLevel(w, level) // The level is valid.
	return z
}

// Stream has a response's body compressed as it is read. What the origin has sent is never held back.
func Stream(resp *http.Response, coding Coding) {
	Label(resp.Header, coding)
	resp.ContentLength = -1
	s := &stream{source: resp.Body, plain: make([]byte, 64<<10)}
	s.compressor = newCompressor(&s.encoded, coding, false)
	resp.Body = s
}

type stream struct {
	source     io.ReadCloser
	plain      []byte
	compressor compressor
	encoded    bytes.Buffer
	err        error // of source, to be returned after encoded
}

func (s *stream) Read(p []byte) (int, error) {
	for s.encoded.Len() == 0 && s.err == nil {
		s.compressMore()
	}
	if s.encoded.Len() == 0 {
		return 0, s.err
	}
	return s.encoded.Read(p)
}

// compressMore reads from the source once. The compressor writes to a buffer, and so cannot fail.
func (s *stream) compressMore() {
	var n int
	n, s.err = s.source.Read(s.plain)
	_, _ = s.compressor.Write(s.plain[:n])
	switch {
	case s.err == io.EOF: //nolint:errorlint // A reader returns EOF itself.
		_ = s.compressor.Close()
	case n > 0:
		_ = s.compressor.Flush()
	}
}

func (s *stream) Close() error { return s.source.Close() }
