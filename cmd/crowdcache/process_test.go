//go:build unix

package main

import (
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
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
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

func TestPurgeFromTheCommandLine(t *testing.T) {
	var version atomic.Int32
	c := newCluster(t, patient, "signed", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Surrogate-Key", "home news")
		swarmtest.Static([]byte{byte(version.Load())})(w, r)
	})
	node := c.join("--key", c.key)
	node.expect(sha256.Sum256([]byte{0}), "fwd=miss")
	for _, what := range [][]string{{c.origin.URL + "/a"}, {"--tag", "sport", "--tag", "news"}} {
		sum := sha256.Sum256([]byte{byte(version.Add(1))})
		out, err := c.command(append([]string{"purge", "--key", c.key, "--bootstrap", node.status().Addrs[0]}, what...)...).CombinedOutput()
		if err != nil || !strings.HasPrefix(string(out), "The swarm has taken the purge.") {
			t.Fatalf("%v: %s, %v", what, out, err)
		}
		node.expect(sum, "fwd=")
		node.expect(sum, "hit")
	}
	if got := invoke(t, "purge", "--site", c.site, "--key", c.key, "--bootstrap", node.status().Addrs[0], c.origin.URL+"/*"); !strings.Contains(got.err, "no pattern") {
		t.Errorf("with a star: %+v", got)
	}
	if got := invoke(t, "purge", "--site", c.site, "--key", c.key, "--tag", "news"); got.code != 1 || got.out != "" || !strings.Contains(got.err, "bootstrap") {
		t.Errorf("with no node to tell: %+v", got)
	}
}

func TestOneProcessTakesOverFromAKilledOne(t *testing.T) {
	body, fetching := swarmtest.Random(100<<10), make(chan struct{})
	var first sync.Once
	c := newCluster(t, patient, "members", func(w http.ResponseWriter, r *http.Request) {
		hangs := false
		first.Do(func() { hangs = true })
		if hangs {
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
