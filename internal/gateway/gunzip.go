package gateway

import (
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
)

// gunzipLikeNetHTTP decodes a gzipped response where net/http's own transport would have, which
// is for a caller that has said nothing of codings.
func gunzipLikeNetHTTP(r *http.Request, resp *http.Response) {
	leftToTransport := r.Header.Get("Accept-Encoding") == "" && r.Header.Get("Range") == "" && r.Method != http.MethodHead
	if !leftToTransport || resp.ContentLength == 0 || !strings.EqualFold(resp.Header.Get("Content-Encoding"), "gzip") {
		return
	}
	resp.Header.Del("Content-Encoding")
	resp.Header.Del("Content-Length")
	resp.ContentLength, resp.Uncompressed = -1, true
	resp.Body = &gunzipBody{encoded: resp.Body}
}

// A gunzipBody reads nothing until it is read itself.
type gunzipBody struct {
	encoded io.ReadCloser
	decoded *gzip.Reader
	err     error
}

func (b *gunzipBody) Read(p []byte) (int, error) {
	if b.decoded == nil && b.err == nil {
		b.decoded, b.err = gzip.NewReader(b.encoded)
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.decoded.Read(p)
}

func (b *gunzipBody) Close() error { return b.encoded.Close() }
