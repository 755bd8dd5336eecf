//go:build unix

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/crowd"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

func emulateCrowd(b *testing.B, binary, flags string) (r crowd.Result, peakMB float64) {
	cmd := exec.CommandContext(b.Context(), binary, strings.Fields("emulate --scenario crowd --json "+flags)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output() // It fails on a wrong body.
	swarmtest.Must(b, cmp.Or(err, json.Unmarshal(out, &r)))
	return r, residentMB(cmd)
}

func reportMetrics(b *testing.B, metrics map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, value := range metrics {
		b.ReportMetric(value, unit)
	}
}

func BenchmarkCrowd(b *testing.B) {
	binary := build(b)
	for _, run := range [][3]string{
		{"plain", crowd.Plain, ""},
		{"tag", crowd.Tag, ""},
		{"front", crowd.Front, ""},
		{"half-consenting", crowd.Front, "--consenting 0.5"},
		{"stay-5s", crowd.Front, "--stay 5s"},
		{"liars", crowd.Front, "--liars 0.2"},
		{"100000", crowd.Front, "--visits 100000"},
	} {
		b.Run(run[0], func(b *testing.B) {
			for b.Loop() {
				r, peakMB := emulateCrowd(b, binary, "--variants "+run[1]+" "+run[2])
				f := r.Variants[run[1]]
				reportMetrics(b, map[string]float64{
					"failed-%": 100 * float64(f.Failed) / float64(f.Visits), "p50-ms": f.LoadMs.P50, "p99-ms": f.LoadMs.P99,
					"paid-KB": f.PaidBytesPerVisit / 1000, "paid-%": 100 * f.PaidBytesPerVisit / float64(r.PageBytes),
					"messages": f.NodeMessagesPerVisit, "peak-MB": peakMB,
				})
			}
		})
	}
}

func BenchmarkHighestRate(b *testing.B) {
	binary := build(b)
	for b.Loop() {
		r, _ := emulateCrowd(b, binary, "--highest --visits 1")
		plain, tag, front := r.Variants[crowd.Plain].HighestRate, r.Variants[crowd.Tag].HighestRate, r.Variants[crowd.Front].HighestRate
		reportMetrics(b, map[string]float64{"plain": plain, "tag": tag, "front": front, "front/plain": front / plain})
	}
}

// BenchmarkOverload puts a crowd of 100 s through trouble that starts in the middle. The peak is
// over twice the front's highest rate. Under such a crowd plain completes nothing, so the front is
// compared with the most that plain ever could.
func BenchmarkOverload(b *testing.B) {
	const start = 50
	binary := build(b)
	for _, run := range []struct {
		name, flags string
		end         int
	}{
		{"peak", "--peak 200", start + 30},
		{"stall", "--stall 5s", start + 5},
	} {
		b.Run(run.name, func(b *testing.B) {
			for b.Loop() {
				r, _ := emulateCrowd(b, binary, "--variants front --visits 5000 "+run.flags)
				front, plainAtBest := r.Variants[crowd.Front], r.Config.Uplink/float64(r.PageBytes)
				behind, least := 0, front.Visits
				for i := start; i < 2*start; i++ {
					least = min(least, front.Timeline[i].Completed)
					if float64(front.Timeline[i].Completed) < plainAtBest {
						behind++
					}
				}
				usual := front.Timeline[start-1].Offload()
				recovery := slices.IndexFunc(front.Timeline[run.end:], func(s crowd.Second) bool { return s.Offload() >= usual-0.02 })
				reportMetrics(b, map[string]float64{
					"seconds-behind-plain": float64(behind), "least-completed": float64(least), "recovery-s": float64(recovery),
					"failed-%": 100 * float64(front.Failed) / float64(front.Visits), "p50-ms": front.LoadMs.P50,
				})
			}
		})
	}
}

// BenchmarkOneNode sends emulated visitors to a "front" process over real sockets. The page is
// about the lightest that gets a start page, so that the visitors leave the node some of the machine.
func BenchmarkOneNode(b *testing.B) {
	binary := build(b)
	cfg := crowd.Defaults()
	cfg.Rate, cfg.Visits = 300, 18_000
	cfg.Files, cfg.Size = 4, 100_000
	cfg.Steady, cfg.Pages, cfg.Stay, cfg.Linger = true, 1, 10*time.Second, 0
	content, err := crowd.LoadContent(b.Context(), cfg)
	swarmtest.Must(b, err)
	app := httptest.NewServer(content)
	defer app.Close()
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // The visitors' garbage takes CPU from the node.

	for b.Loop() {
		data := b.TempDir()
		siteFile := grantingSiteFile(b, data, content.Origin())
		p := startFrontBinary(b, binary, data, content.Origin(), "--upstream", app.URL,
			"--trusted-proxy", "127.0.0.0/8", "--surge", "always", "--uplink", "1Gbit")
		p.admin, p.c = awaitLog(b, p, `admin=(http\S+)`), &cluster{t: b, client: http.DefaultClient}
		gateway := netip.MustParseAddrPort(strings.TrimPrefix(p.gateway, "http://"))

		f, err := crowd.SendTo(b.Context(), cfg, content, gateway, siteFile)
		swarmtest.Must(b, err)
		if f.WrongBodies > 0 {
			b.Fatal(f.WrongBodies, "wrong bodies")
		}
		messages, shed := p.metric("crowdcache_browser_requests_total"), p.metric("crowdcache_shed_total")
		startPages := p.metric("crowdcache_start_pages_total")
		swarmtest.Must(b, cmp.Or(p.Process.Signal(syscall.SIGTERM), p.Wait()))
		visits, cpu := float64(f.Visits), p.ProcessState.UserTime()+p.ProcessState.SystemTime()
		reportMetrics(b, map[string]float64{
			"visits/s": completedRate(f.Timeline[30:60]), "failed-%": 100 * float64(f.Failed) / visits,
			"p50-ms": f.LoadMs.P50, "p99-ms": f.LoadMs.P99, "from-peers-KB": f.PeerBytesPerVisit / 1000,
			"start-pages-%": 100 * startPages / visits, "messages": messages / visits, "shed": shed,
			"cpu-ms/visit": 1000 * cpu.Seconds() / visits, "peak-MB": residentMB(p.Cmd),
		})
	}
}

func completedRate(seconds []crowd.Second) float64 {
	completed := 0
	for _, s := range seconds {
		completed += s.Completed
	}
	return float64(completed) / float64(len(seconds))
}

// grantingSiteFile fills a front's data folder as its first run would, but with consent granted.
func grantingSiteFile(b *testing.B, data, origin string) *site.Site {
	public := strings.TrimSpace(invoke(b, "keygen", "--out", filepath.Join(data, "site.key")).out)
	consent := func(value string) string { return fmt.Sprintf(`"consent": %q`, value) }
	text := []byte(strings.Replace(string(sitefile.Front(origin+"/", public)), consent("ask"), consent("granted"), 1))
	swarmtest.Must(b, os.WriteFile(filepath.Join(data, "crowdcache.json"), text, 0o600))
	parsed, err := site.Parse("the site file", text, nil)
	swarmtest.Must(b, err)
	return parsed
}
