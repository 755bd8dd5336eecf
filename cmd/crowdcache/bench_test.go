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
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/emulator"
)

func build(b *testing.B) (binary string) {
	binary = filepath.Join(b.TempDir(), "crowdcache")
	swarmtest.Must(b, exec.CommandContext(b.Context(), "go", "build", "-o", binary, ".").Run())
	return binary
}

func emulate(b *testing.B, binary, flags string) (r emulator.Result) {
	cmd := exec.CommandContext(b.Context(), binary, strings.Fields("emulate --json "+flags)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output() // It fails on a failed request or a wrong body.
	swarmtest.Must(b, cmp.Or(err, json.Unmarshal(out, &r)))
	return r
}

// BenchmarkEmulate makes the full runs of docs/performance.md, each in a process of
// its own.
func BenchmarkEmulate(b *testing.B) {
	binary := build(b)
	for _, run := range [][2]string{
		{"paper", ""},
		{"paper-ttl-10", "--trust members --reshare=false --serves 10"},
		{"paper-ttl-20", "--trust members --reshare=false --serves 20"},
		{"burst", "--scenario burst"},
		{"burst-sign", "--scenario burst --sign"},
		{"browsers", "--scenario browsers"},
		{"mashup", "--scenario mashup"},
		{"mashup-sign", "--scenario mashup --sign"},
		{"churn", "--scenario churn"},
		{"hostile", "--scenario hostile"},
		{"growth-100", "--peers 100 --rtt 50ms --prefill"},
		{"growth-1000", "--peers 1000 --rtt 50ms"},
		{"growth-10000", "--peers 10000 --rtt 50ms"},
		{"joined", "--peers 500 --prefill=false"},
		{"prefilled", "--peers 500 --prefill"},
	} {
		b.Run(run[0], func(b *testing.B) {
			for b.Loop() {
				r := emulate(b, binary, run[1])
				for unit, value := range map[string]float64{
					"origin": float64(r.OriginRequests), "origin/least": float64(r.OriginRequests) / float64(r.LeastOriginRequests),
					"offload": r.Offload, "messages": r.MessagesPerRequest, "hottest": r.HottestNodeShare,
					"p50-ms": r.LatencyMs.P50, "p99-ms": r.LatencyMs.P99, "p99/direct": r.LatencyMs.P99 / r.DirectLatencyMs,
					"lag-ms": r.StartLagMs.P99, "seconds": r.Seconds, "setup-seconds": r.SetupSeconds,
					"peak-MB": r.PeakMemoryMB, "live-MB": r.LiveMemoryMB, "ns/op": 0,
				} {
					b.ReportMetric(value, unit)
				}
				if r.MostBrowserServes != nil {
					b.ReportMetric(*r.MostBrowserServes, "most-serves")
					b.ReportMetric(float64(r.Bytes.Peer)/float64(r.Bytes.Total()), "from-browsers")
				}
			}
		})
	}
}

// BenchmarkPurge makes the run in which 10,000 holders are told of a purge.
func BenchmarkPurge(b *testing.B) {
	binary := build(b)
	for b.Loop() {
		r := emulate(b, binary, "--scenario purge")
		p := r.Purge
		for unit, value := range map[string]float64{
			"holders": float64(p.Holders), "stopped-in-2s": p.StoppedIn2s, "still-serving": float64(p.StillServing),
			"p50-ms": p.StoppedMs.P50, "p99-ms": p.StoppedMs.P99, "last-ms": p.StoppedMs.Max,
			"origin": float64(r.OriginRequests), "stale-reads": float64(*r.StaleReads), "last-stale-ms": p.LastStaleReadMs, "ns/op": 0,
		} {
			b.ReportMetric(value, unit)
		}
	}
}

// BenchmarkPlacement makes the runs that compare designs, and reports the product's
// figures over its baselines'.
func BenchmarkPlacement(b *testing.B) {
	binary := build(b)
	for _, run := range [][2]string{{"regional", "regional"}, {"groups-5", "groups"}, {"groups-50", "groups --peers 50"}} {
		b.Run(run[0], func(b *testing.B) {
			for b.Loop() {
				r := emulate(b, binary, "--scenario "+run[1])
				for _, row := range r.Summary() {
					fmt.Println(strings.Join(row, " | "))
				}
				if r.Grid != nil {
					b.ReportMetric(r.LatencyMs.P50/r.Variants["fixed"].LatencyMs.P50, "wait/fixed")
					continue
				}
				dht, icp := r.Variants["dht"], r.Variants["icp"]
				b.ReportMetric(r.MessagesPerRequest/dht.MessagesPerRequest, "messages/dht")
				b.ReportMetric(float64(r.OriginRequests)/float64(dht.OriginRequests), "origin/dht")
				b.ReportMetric(r.LatencyMs.Mean/dht.LatencyMs.Mean, "time/dht")
				b.ReportMetric(r.MessagesPerRequest/icp.MessagesPerRequest, "messages/icp")
				b.ReportMetric(float64(r.OriginRequests)/float64(icp.OriginRequests), "origin/icp")
				b.ReportMetric(r.LatencyMs.Mean/icp.LatencyMs.Mean, "time/icp")
				b.ReportMetric(r.LoadDeviation/r.Variants["groups"].LoadDeviation, "deviation/groups")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkCoherent reports each phase's settled latency over that of the best fixed threshold.
func BenchmarkCoherent(b *testing.B) {
	binary := build(b)
	for b.Loop() {
		r := emulate(b, binary, "--scenario coherent")
		for i, p := range r.Coherent.Phases {
			b.ReportMetric(p.SettledMs/r.Coherent.Best(i).SettledMs, fmt.Sprintf("phase%d/best", i+1))
		}
		b.ReportMetric(float64(*r.StaleReads), "stale-reads")
		b.ReportMetric(float64(*r.Coherent.StaleWithoutLeases), "stale-without-leases")
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkProcessesBesideEmulation makes one crowd twice: of 30 processes on
// loopback, and of 30 emulated peers.
func BenchmarkProcessesBesideEmulation(b *testing.B) {
	const peers, rate = 30, 10
	binary, body := build(b), swarmtest.Random(100<<10)
	for b.Loop() {
		c := newCluster(b, "", "signed", swarmtest.Static(body))
		c.binary = binary
		c.running = append(c.running, c.start(b.TempDir(), "--key", c.key))
		for range peers - 1 {
			c.running = append(c.running, c.start(b.TempDir(), "--bootstrap", c.running[0].status().Addrs[0]))
		}
		before := c.messages()
		swarmtest.Eventually(b, "joining is over", func() bool {
			time.Sleep(2 * time.Second)
			last := before
			before = c.messages()
			return slices.Equal(last, before)
		})

		var wg sync.WaitGroup
		latencies := make([]float64, peers)
		for i := range peers {
			wg.Go(func() {
				time.Sleep(time.Duration(i) * time.Second / rate)
				start := time.Now()
				c.running[peers-1-i].expect(sha256.Sum256(body), "")
				latencies[i] = time.Since(start).Seconds() * 1000
			})
		}
		wg.Wait()
		var total, hottest float64
		for i, n := range c.messages() {
			total, hottest = total+n-before[i], max(hottest, n-before[i])
		}
		for _, p := range c.running {
			p.kill()
		}
		slices.Sort(latencies)

		r := emulate(b, binary, "--peers 30 --rate 10")
		for unit, pair := range map[string][2]float64{
			"origin":   {float64(len(c.origin.Seen())), float64(r.OriginRequests)},
			"messages": {total / peers, r.MessagesPerRequest},
			"hottest":  {hottest / peers, r.HottestNodeShare},
			"p50-ms":   {latencies[peers/2-1], r.LatencyMs.P50},
		} {
			b.ReportMetric(pair[0], "real-"+unit)
			b.ReportMetric(pair[1], "emulated-"+unit)
		}
	}
	b.ReportMetric(0, "ns/op")
}

// messages returns how many requests each process has had from other peers.
func (c *cluster) messages() (counts []float64) {
	for _, p := range c.running {
		counts = append(counts, p.metric("crowdcache_messages_total"))
	}
	return counts
}

func (p *process) metric(name string) float64 {
	resp, err := p.c.client.Get(p.admin + "/metrics")
	swarmtest.Must(p.c.t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	swarmtest.Must(p.c.t, err)
	line := regexp.MustCompile("(?m)^" + name + " .*").Find(text)
	value, err := strconv.ParseFloat(strings.TrimPrefix(string(line), name+" "), 64)
	swarmtest.Must(p.c.t, err)
	return value
}

// BenchmarkLargeFile moves a tar of the Go toolchain from the origin to one peer,
// and from there to a second peer and to "get". It reports each process's peak
// resident memory, and that as a ratio of the same process's with a 20 MB file.
func BenchmarkLargeFile(b *testing.B) {
	binary := build(b)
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
	requests := len(c.origin.Seen())

	hash := sha256.New()
	get := c.command("get", "--bootstrap", c.running[0].status().Addrs[0], c.origin.URL+"/a")
	get.Stdout = hash
	if err := get.Run(); err != nil || !bytes.Equal(hash.Sum(nil), sum[:]) {
		b.Fatal("get gave a wrong body:", err)
	}
	c.origin.Expect(b, requests)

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
