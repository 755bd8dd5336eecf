package bench

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const nginxConfig = `daemon off; user root; worker_processes auto; pid nginx.pid; error_log error.log;
events {}
http {
	access_log off; output_buffers 1 128k; keepalive_requests 1000000;
	proxy_cache_path cache keys_zone=cache:1m;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen %s;
		proxy_cache cache; add_header Cache-Status $upstream_cache_status;
		location /copy/ { proxy_pass %[2]s/; }
		location /sendfile/ { proxy_pass %[2]s/; sendfile on; }
	}
}`

// BenchmarkGatewayBesideNginx has wrk ask each for a 100 KB object that it holds.
func BenchmarkGatewayBesideNginx(b *testing.B) {
	const name = "102400/0"
	s := newSite(b)
	besideNginx(b, s.Origin, s.gateway, name, object(name), "identity")
}

// BenchmarkFrontBesideNginx does the same for "crowdcache front" in calm, and also with 100 KB of text. The
// origin compresses that, so nginx sends what it has stored and compresses nothing.
func BenchmarkFrontBesideNginx(b *testing.B) {
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	swarmtest.Must(b, err)
	text, err := os.ReadFile(filepath.Join(string(bytes.TrimSpace(goroot)), "src/net/http/server.go"))
	swarmtest.Must(b, err)
	text = text[:102400]
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, _ = z.Write(text)
	swarmtest.Must(b, z.Close())
	binaryFile := object("102400/0")

	for coding, body := range map[string][]byte{"identity": binaryFile, "gzip": text} {
		b.Run(coding, func(b *testing.B) {
			origin := swarmtest.NewOrigin(b, false, func(w http.ResponseWriter, r *http.Request) {
				if coding == "identity" {
					serveWithLength(w, r, binaryFile)
					return
				}
				w.Header().Set("Content-Type", "text/plain")
				w.Header().Set("Content-Encoding", "gzip")
				w.Header().Set("Vary", "Accept-Encoding")
				serveWithLength(w, r, packed.Bytes())
			})
			front := "http://" + freeAddress(b)
			await(b, start(b, nil, binary, "front", front, "--upstream", origin.URL, "--data", b.TempDir(),
				"--admin", ":0", "--surge", "never"), "gateway=")
			besideNginx(b, origin, front, "file", body, coding)
		})
	}
}

// besideNginx compares hits of one path at our server with those at an nginx before the same origin. Whether
// sendfile helps depends on the machine, so nginx gets the better of the two.
func besideNginx(b *testing.B, origin *swarmtest.Origin, server, path string, body []byte, coding string) {
	const rounds = 15
	dir, nginx := b.TempDir(), freeAddress(b)
	swarmtest.Must(b, os.WriteFile(filepath.Join(dir, "conf"), fmt.Appendf(nil, nginxConfig, nginx, origin.URL), 0o600))
	start(b, nil, "nginx", "-p", dir, "-c", "conf", "-e", "error.log")
	swarmtest.Eventually(b, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", nginx)
		return err == nil && conn.Close() == nil
	})

	load := func(server, hit string) float64 {
		url, got := server+"/"+path, make([]byte, len(body))
		get(b, nil, url, got)
		out, err := exec.Command("wrk", "-t1", "-c32", "-d1s", "-H", "Accept-Encoding: gzip", url).Output()
		found := regexp.MustCompile(`Requests/sec:\s+(\S+)`).FindSubmatch(out)
		if err != nil || found == nil || regexp.MustCompile(`Non-2xx|Socket errors`).Match(out) {
			b.Fatalf("wrk: %v\n%s", err, out)
		}
		// net/http removes the length of a body that it decodes.
		header := get(b, nil, url, got)
		wasEncoded := header["Content-Length"] == nil
		if !bytes.Equal(got, body) || !strings.HasSuffix(header.Get("Cache-Status"), hit) || wasEncoded != (coding == "gzip") {
			b.Fatalf("%s is wrong, or came with %v", url, header)
		}
		rate, _ := strconv.ParseFloat(string(found[1]), 64)
		return rate
	}
	var ours, copying, sending []float64
	for range rounds {
		copying = append(copying, load("http://"+nginx+"/copy", "HIT"))
		ours = append(ours, load(server, "detail=local"))
		sending = append(sending, load("http://"+nginx+"/sendfile", "HIT"))
	}
	theirs := copying
	if median(sending) > median(copying) {
		theirs = sending
	}
	if n := len(origin.Seen()); n > 3 {
		b.Fatalf("the origin saw %d requests", n)
	}
	compare(b, "requests/s", ours, theirs)
}
