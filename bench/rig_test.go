// Package bench measures crowdcache beside the alternatives. It is a module of its own,
// which keeps them out of the product's. "make bench" runs it.
package bench

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const binary = "../bin/crowdcache"

// The other side's server is this test binary again, so that it too has a process of its own.
const roleVariable = "BENCH_ROLE"

func TestMain(m *testing.M) {
	if serve := map[string]func(){"groupcache": serveGroupcache, "libp2p": serveLibp2p}[os.Getenv(roleVariable)]; serve != nil {
		serve()
	}
	m.Run()
}

// object returns the body for a name such as "102400/7": that many bytes, unlike any other's.
func object(name string) []byte {
	size, _ := strconv.Atoi(strings.Split(name, "/")[0])
	var seed [32]byte
	copy(seed[:], name)
	body := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(body)
	return body
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare reports the medians of both sides, and ours over theirs.
func compare(b *testing.B, unit string, ours, theirs []float64) {
	b.ReportMetric(median(ours), "ours-"+unit)
	b.ReportMetric(median(theirs), "theirs-"+unit)
	b.ReportMetric(median(ours)/median(theirs), "ratio")
	b.ReportMetric(0, "ns/op")
}

func freeAddress(b *testing.B) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	swarmtest.Must(b, err)
	defer l.Close()
	return l.Addr().String()
}

// start runs a process until the benchmark ends, and returns what it prints.
func start(b *testing.B, env []string, name string, args ...string) *bufio.Scanner {
	cmd := exec.CommandContext(b.Context(), name, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	out, err := cmd.StdoutPipe()
	swarmtest.Must(b, err)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), cmd.Stdout
	swarmtest.Must(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() })
	return bufio.NewScanner(out)
}

// await returns what follows a marker in a process's output.
func await(b *testing.B, out *bufio.Scanner, marker string) string {
	for out.Scan() {
		if _, rest, found := strings.Cut(out.Text(), marker); found {
			return rest
		}
	}
	b.Fatalf("the process ended before it said %q", marker)
	return ""
}

// serveWithLength states the length, as a file server does. Without it nginx would send its copy in chunks.
func serveWithLength(w http.ResponseWriter, r *http.Request, body []byte) {
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	swarmtest.Static(body)(w, r)
}

// A site is an origin, and a witness with a gateway in a process of its own.
type site struct {
	*swarmtest.Origin
	file, bootstrap, gateway string
}

func newSite(b *testing.B) *site {
	dir, large := b.TempDir(), sync.OnceValue(func() []byte { return object(largeName) })
	s := &site{file: filepath.Join(dir, "site.json"), Origin: swarmtest.NewOrigin(b, false, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path[1:] != largeName {
			serveWithLength(w, r, object(r.URL.Path[1:]))
			return
		}
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "large.bin", time.Time{}, bytes.NewReader(large()))
	})}
	key, err := exec.Command(binary, "keygen", "--out", filepath.Join(dir, "key")).Output()
	swarmtest.Must(b, err)
	swarmtest.Must(b, os.WriteFile(s.file, fmt.Appendf(nil, `{"site": "bench", "keys": [%q], "routes": [{"match": "%s/*"}]}`, bytes.TrimSpace(key), s.URL), 0o600))
	log := start(b, nil, binary, "peer", "--site", s.file, "--key", filepath.Join(dir, "key"), "--data", filepath.Join(dir, "data"),
		"--listen", swarmtest.Loopback, "--gateway", "127.0.0.1:0", "--origin", s.URL, "--upload-limit", "100GiB")
	s.bootstrap, s.gateway = await(b, log, "bootstrap="), await(b, log, "gateway=")
	return s
}

// reader joins a peer in this process. With no folder it keeps its copies in memory.
func (s *site) reader(b *testing.B, data string) *crowdcache.Peer {
	parsed, err := crowdcache.LoadSite(s.file)
	swarmtest.Must(b, err)
	p, err := crowdcache.Join(crowdcache.Config{
		Site: parsed, Data: data, Listen: []string{swarmtest.Loopback}, Bootstrap: []string{s.bootstrap}, Log: slog.New(slog.DiscardHandler),
	})
	swarmtest.Must(b, err)
	b.Cleanup(func() { _ = p.Close() })
	swarmtest.Eventually(b, "it has joined", func() bool { return p.Status().Witnesses > 0 })
	return p
}

// get fills body from a URL, and returns the response's header.
func get(b *testing.B, via http.RoundTripper, url string, body []byte) http.Header {
	resp, err := (&http.Client{Transport: via}).Get(url)
	swarmtest.Must(b, err)
	defer resp.Body.Close()
	_, err = io.ReadFull(resp.Body, body)
	swarmtest.Must(b, err)
	if n, err := io.Copy(io.Discard, resp.Body); n > 0 || err != nil {
		b.Fatalf("%s has %d bytes more, %v", url, n, err)
	}
	return resp.Header
}

// check fails unless a body is the object's, and came from where it should. It then spoils
// the body, so that the next read into it cannot pass by doing nothing.
func check(b *testing.B, name string, body []byte, source, want string) {
	if !bytes.Equal(body, object(name)) || !strings.HasSuffix(source, want) {
		b.Fatalf("%s is wrong, or came with %q and not %q", name, source, want)
	}
	clear(body)
}
