package web

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
)

// FingerprintPath has the [Fingerprint] of a node's site file.
const FingerprintPath = "/site-fingerprint"

// WithFingerprint adds [FingerprintPath] to an endpoint.
func WithFingerprint(endpoint http.Handler, siteFile func() []byte) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != FingerprintPath {
			endpoint.ServeHTTP(w, r)
			return
		}
		setPublicHeaders(w.Header(), "text/plain", "no-store")
		_, _ = io.WriteString(w, Fingerprint(siteFile())+"\n") // It fails only if the client has gone.
	})
}

// Fingerprint returns a digest of what peers must agree on in a valid site file: its name, keys and routes.
// Spacing and the order of fields do not count.
func Fingerprint(file []byte) string {
	var agreed struct{ Site, Keys, Routes any }
	_ = json.Unmarshal(bytes.TrimPrefix(file, []byte("\ufeff")), &agreed) // It is valid.
	text, _ := json.Marshal(agreed)                                       // It has just been read.
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}
