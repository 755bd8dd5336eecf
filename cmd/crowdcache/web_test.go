package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// borrowCertificate writes the certificate of a test server to files.
func borrowCertificate(t *testing.T) (chain, key string, trusting *http.Client) {
	server := swarmtest.NewOrigin(t, true, nil)
	certificate := server.TLS.Certificates[0]
	der, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	swarmtest.Must(t, err)
	write := func(kind string, der []byte) string {
		return writeFile(t, "file.pem", string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("CERTIFICATE", certificate.Certificate[0]), write("PRIVATE KEY", der), server.Client()
}

func TestWebOverTLS(t *testing.T) {
	chain, key, client := borrowCertificate(t)
	flags, secure := webFlags{Web: "127.0.0.1:0"}, tlsFlags{TLSCert: chain, TLSKey: key}
	log := slog.New(slog.DiscardHandler)
	certs, err := secure.certificates(t.TempDir(), log)
	swarmtest.Must(t, err)
	e := &endpoint{addr: flags.Web, tls: certs.config, handler: swarmtest.Static([]byte("secure"))}
	_, err = bind(t.Context(), log, e)
	swarmtest.Must(t, err)
	url := flags.webURL(e, secure, log)
	served := make(chan error, 1)
	go func() { served <- e.serve(t.Context(), time.Second, log) }()
	t.Cleanup(func() { swarmtest.Must(t, <-served) })

	resp, err := client.Get(url)
	swarmtest.Must(t, err)
	defer client.CloseIdleConnections()
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); string(body) != "secure" || !strings.HasPrefix(url, "https://127.0.0.1:") {
		t.Errorf("%s gave %q", url, body)
	}
}

func TestARenewedCertificateIsTakenAndABrokenOneIsNot(t *testing.T) {
	chain, key, _ := borrowCertificate(t)
	files := &certificateFiles{chain: chain, key: key, log: slog.New(slog.DiscardHandler)}
	swarmtest.Must(t, files.load())
	original, _ := os.ReadFile(chain)
	for _, content := range [][]byte{bytes.Repeat(original, 2), []byte("half written")} {
		swarmtest.Must(t, os.WriteFile(chain, content, 0o600))
		files.read = time.Time{}
		if got, err := files.get(new(tls.ClientHelloInfo)); err != nil || len(got.Certificate) != 2 {
			t.Errorf("after %.20q: %v", content, err)
		}
	}
}
