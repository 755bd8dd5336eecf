//go:build unix

package main

import (
	"archive/tar"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/swarmtest"
)

// A cluster is separate crowdcache processes around one origin.
type cluster struct {
	t         testing.TB
	binary    string // the test's own, if empty
	origin    *swarmtest.Origin
	site, key string
	client    *http.Client
	running   []*process
}

type process struct {
	*exec.Cmd
	c                   *cluster
	log, gateway, admin string
}

func newCluster(t testing.TB, waits, route string, handler http.HandlerFunc) *cluster {
	c := &cluster{
		t: t, origin: swarmtest.NewOrigin(t, false, handler), key: filepath.Join(t.TempDir(), "site.key"),
		client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
	}
	public := strings.TrimSpace(invoke(t, "keygen", "--out", c.key).out)
	c.site = writeFile(t, "site.json", fmt.Sprintf(`{"site": "a", "keys": [%q], %s "routes": [{"match": "%s/*", "trust": %q}]}`,
		public, waits, c.origin.URL, route))
	return c
}

// patient keeps a busy machine from turning a hit into a miss.
const patient = `"waitMs": 15000, "leaseWaitMs": 30000,`

func (c *cluster) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(c.t.Context(), cmp.Or(c.binary, os.Args[0]), args...)
	cmd.Env = append(os.Environ(), asCommand+"=1", "CROWDCACHE_SITE="+c.site, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// start runs a peer until the test ends.
func (c *cluster) start(data string, args ...string) *process {
	p := &process{c: c, log: filepath.Join(c.t.TempDir(), "log")}
	p.Cmd = c.command(append([]string{
		"peer", "--data", data, "--listen", swarmtest.Loopback, "--admin", ":0", "--gateway", "127.0.0.1:0", "--origin", c.origin.URL,
	}, args...)...)
	log, err := os.Create(p.log)
	swarmtest.Must(c.t, err)
	defer log.Close()
	p.Stderr = log
	swarmtest.Must(c.t, p.Start())
	c.t.Cleanup(func() {
		_ = p.Wait()
		if c.t.Failed() || strings.Contains(p.logged(), "DATA RACE") {
			c.t.Errorf("process %d logged:\n%s", p.Process.Pid, p.logged())
		}
	})
	for name, url := range map[string]*string{"gateway": &p.gateway, "admin": &p.admin} {
		swarmtest.Eventually(c.t, "the peer serves", func() bool {
			*url = strings.TrimPrefix(regexp.MustCompile(name+`=http://127.0.0.1:\d+`).FindString(p.logged()), name+"=")
			return *url != ""
		})
	}
	return p
}

// join starts a peer through the first, and waits until all know each other.
func (c *cluster) join(args ...string) *process {
	if len(c.running) > 0 {
		args = append(args, "--bootstrap", c.running[0].status().Addrs[0])
	}
	c.running = append(c.running, c.start(c.t.TempDir(), args...))
	for _, p := range c.running {
		swarmtest.Eventually(c.t, "the peers know each other", func() bool { return p.status().RoutingTable == len(c.running)-1 })
	}
	return c.running[len(c.running)-1]
}

func (p *process) logged() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

func (p *process) status() (status crowdcache.Status) {
	resp, err := p.c.client.Get(p.admin + "/status")
	swarmtest.Must(p.c.t, err)
	defer resp.Body.Close()
	swarmtest.Must(p.c.t, json.NewDecoder(resp.Body).Decode(&status))
	return status
}

func (p *process) kill() {
	swarmtest.Must(p.c.t, p.Process.Kill())
	_ = p.Wait()
}

// expect reads a body through the gateway, and checks its digest and Cache-Status.
func (p *process) expect(want [sha256.Size]byte, status string) {
	resp, err := p.c.client.Get(p.gateway + "/a")
	if err != nil {
		p.c.t.Error(err)
		return
	}
	defer resp.Body.Close()
	sum := sha256.New()
	n, err := io.Copy(sum, resp.Body)
	if got := resp.Header.Get("Cache-Status"); err != nil || !bytes.Equal(sum.Sum(nil), want[:]) || !strings.Contains(got, status) {
		p.c.t.Errorf("got %d bytes with %q, %v; want the body with %q", n, got, err, status)
	}
}

func TestProcessesShareAndSurviveAKill(t *testing.T) {
	body := swarmtest.Random(300 << 10)
	sum := sha256.Sum256(body)
	c := newCluster(t, patient, "signed", swarmtest.Static(body))
	witness, first, second := c.join("--key", c.key), c.join(), c.join()
	first.expect(sum, "fwd=miss")
	second.expect(sum, "hit")
	id, data := second.status().ID, second.Args[3]
	swarmtest.Eventually(t, "it has noted its neighbours", func() bool {
		known, _ := os.ReadFile(filepath.Join(data, "peers"))
		return bytes.Contains(known, []byte(first.status().ID))
	})
	witness.kill()
	second.kill()

	second = c.start(data) // with no --bootstrap
	second.expect(sum, "detail=local")
	swarmtest.Eventually(t, "it has rejoined", func() bool { return second.status().RoutingTable == 1 })
	if second.status().ID != id {
		t.Error("it has a new identity")
	}
	out, err := c.command("get", "--bootstrap", second.status().Addrs[0], c.origin.URL+"/a").Output()
	if err != nil || !bytes.Equal(out, body) {
		t.Errorf("get printed %d bytes, %v", len(out), err)
	}
	c.origin.Expect(t, 2)
}

func TestOneProcessTakesOverFromAKilledOne(t *testing.T) {
	body, fetching := swarmtest.Random(100<<10), make(chan struct{})
	var first sync.Once
	c := newCluster(t, patient, "members", func(w http.ResponseWriter, r *http.Request) {
		hangs := false
		if first.Do(func() { hangs = true }); hangs {
			close(fetching)
			<-r.Context().Done()
		}
		swarmtest.Static(body)(w, r)
	})
	for range 5 {
		c.join()
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		if resp, err := c.client.Get(c.running[0].gateway + "/a"); err == nil {
			resp.Body.Close()
			t.Error("a killed process answered")
		}
	})
	<-fetching
	for _, p := range c.running[1:] {
		wg.Go(func() { p.expect(sha256.Sum256(body), "") })
	}
	c.running[0].kill()
	wg.Wait()
	c.origin.Expect(t, 2)
}

func TestSIGTERMLetsAResponseFinish(t *testing.T) {
	fetching, finish := make(chan struct{}), make(chan struct{})
	c := newCluster(t, patient, "members", func(w http.ResponseWriter, r *http.Request) {
		close(fetching)
		<-finish
		swarmtest.Static([]byte("body"))(w, r)
	})
	p, other := c.join(), c.join()
	var wg sync.WaitGroup
	wg.Go(func() { p.expect(sha256.Sum256([]byte("body")), "fwd=miss") })
	<-fetching
	swarmtest.Must(t, p.Process.Signal(syscall.SIGTERM))
	swarmtest.Eventually(t, "it is stopping", func() bool { return strings.Contains(p.logged(), "stopping") })
	close(finish)
	wg.Wait()
	swarmtest.Must(t, p.Wait())
	other.expect(sha256.Sum256([]byte("body")), "hit") // It published before it left.
}

// BenchmarkLargeFile moves a tar of the Go toolchain from the origin to one peer,
// and from there to a second peer and to "get". It reports each process's peak
// resident memory, and that as a ratio of the same process's with a 20 MB file.
func BenchmarkLargeFile(b *testing.B) {
	binary := filepath.Join(b.TempDir(), "crowdcache")
	swarmtest.Must(b, exec.CommandContext(b.Context(), "go", "build", "-o", binary, ".").Run())
	for _, trust := range []string{"signed", "members"} {
		b.Run(trust, func(b *testing.B) {
			for b.Loop() {
				small, large := moveToolchain(b, binary, trust, 20e6), moveToolchain(b, binary, trust, 200e6)
				for name, peak := range large {
					b.ReportMetric(peak, name+"-MB")
					b.ReportMetric(peak/small[name], name+"-growth")
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func moveToolchain(b *testing.B, binary, trust string, size int64) (peakMB map[string]float64) {
	file, sum := tarOfToolchain(b, size)
	c := newCluster(b, "", trust, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		http.ServeFile(w, r, file)
	})
	c.binary = binary
	processes := map[string]*process{}
	if trust == "signed" {
		processes["witness"] = c.join("--key", c.key)
	}
	processes["first"], processes["second"] = c.join(), c.join()
	processes["first"].expect(sum, "fwd=miss")
	processes["second"].expect(sum, "hit; detail=node")

	hash := sha256.New()
	get := c.command("get", "--bootstrap", c.running[0].status().Addrs[0], c.origin.URL+"/a")
	get.Stdout = hash
	if err := get.Run(); err != nil || !bytes.Equal(hash.Sum(nil), sum[:]) {
		b.Fatal("get gave a wrong body:", err)
	}
	c.origin.Expect(b, len(processes)-1)

	peakMB = map[string]float64{"get": residentMB(get)}
	for name, p := range processes {
		swarmtest.Must(b, cmp.Or(p.Process.Signal(syscall.SIGTERM), p.Wait()))
		peakMB[name] = residentMB(p.Cmd)
	}
	return peakMB
}

func residentMB(cmd *exec.Cmd) float64 {
	peak := float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)
	if runtime.GOOS != "darwin" { // which counts bytes
		peak *= 1024
	}
	return peak / 1e6
}

// tarOfToolchain writes the first size bytes of a tar of GOROOT.
func tarOfToolchain(b *testing.B, size int64) (path string, sum [sha256.Size]byte) {
	root, err := exec.CommandContext(b.Context(), "go", "env", "GOROOT").Output()
	swarmtest.Must(b, err)
	from, to := io.Pipe()
	defer from.Close()
	go func() {
		files := os.DirFS(string(bytes.TrimSpace(root)))
		to.CloseWithError(tar.NewWriter(to).AddFS(files))
	}()
	f, err := os.Create(filepath.Join(b.TempDir(), "go.tar"))
	swarmtest.Must(b, err)
	defer f.Close()
	hash := sha256.New()
	_, err = io.CopyN(io.MultiWriter(f, hash), from, size)
	swarmtest.Must(b, err)
	return f.Name(), [sha256.Size]byte(hash.Sum(nil))
}
