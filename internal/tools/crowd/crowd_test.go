package crowd_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/crowd"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

// small has a link that carries about 3 of its pages a second, and a crowd of 8 a second.
func small(variants ...string) crowd.Config {
	cfg := crowd.Defaults()
	cfg.Variants = variants
	cfg.Visits, cfg.Rate = 400, 8
	cfg.Files, cfg.Size = 8, 600_000
	cfg.Uplink, cfg.VisitorUp = 2e6, 0.5e6
	cfg.GiveUp = 20 * time.Second
	return cfg
}

func run(t *testing.T, cfg crowd.Config) *crowd.Result {
	t.Helper()
	r, err := crowd.Run(t.Context(), cfg, func(string, int, int) {})
	swarmtest.Must(t, err)
	swarmtest.Must(t, r.Err())
	t.Log(r.Summary())
	return r
}

// between adds up some seconds of a run.
func between(f *crowd.Figures, from, until int) (sum crowd.Second) {
	for _, s := range f.Timeline[from:until] {
		sum.Arrived += s.Arrived
		sum.Completed += s.Completed
		sum.PaidBytes += s.PaidBytes
		sum.PeerBytes += s.PeerBytes
		sum.NodeMessages += s.NodeMessages
	}
	return sum
}

func TestACrowdThatSinksThePlainSiteIsHeldInFrontFromAColdStart(t *testing.T) {
	r := run(t, small(crowd.Plain, crowd.Tag, crowd.Front))
	for _, name := range []string{crowd.Plain, crowd.Tag} {
		if f := r.Variants[name]; f.Held || f.Failed < f.Visits/2 {
			t.Errorf("%s lost only %d visits", name, f.Failed)
		}
	}
	front := r.Variants[crowd.Front]
	if settled := between(front, 30, 45); !front.Held || settled.Offload() < 0.85 || front.PaidBytesPerVisit < 40_000 {
		t.Errorf("front settles at an offload of %.2f", settled.Offload())
	}

	figures, err := json.Marshal(r)
	swarmtest.Must(t, err)
	for name := range strings.FieldsSeq("pageBytes visitsPerSecond variants visits failed wrongBodies paidBytesPerVisit nodeMessagesPerVisit loadMs p50 p99") {
		if !bytes.Contains(figures, []byte(`"`+name+`":`)) {
			t.Errorf("the JSON has no %s", name)
		}
	}
	if !strings.Contains(r.Sentence, "% of visits without crowdcache") || !strings.Contains(r.Sentence, "a visit with crowdcache in front") {
		t.Errorf("the sentence is: %s", r.Sentence)
	}
}

func TestEveryByteIsPaidFor(t *testing.T) {
	cfg := small(crowd.Plain, crowd.Tag)
	cfg.Visits, cfg.Rate, cfg.Pages = 10, 0.5, 1
	r := run(t, cfg)
	plain, tag := r.Variants[crowd.Plain], r.Variants[crowd.Tag]
	headers := plain.PayloadBytesPerVisit - float64(r.PageBytes)
	if headers < 100 || headers > 2000 || plain.PaidBytesPerVisit < 1.04*plain.PayloadBytesPerVisit+4000 {
		t.Errorf("a page of %d bytes cost %+v", r.PageBytes, plain)
	}
	if shim := tag.PayloadBytesPerVisit - plain.PayloadBytesPerVisit; shim < 28_000 || shim > 45_000 {
		t.Errorf("the shim and its signals cost %.0f bytes", shim)
	}
}

func TestTheNodesWorkForAVisitDoesNotGrowWithThePagesFiles(t *testing.T) {
	var messages []float64
	for _, files := range []int{5, 50} {
		cfg := small(crowd.Front)
		cfg.Files, cfg.Visits, cfg.Pages, cfg.Steady, cfg.Unreachable = files, 280, 1, true, 0
		settled := between(run(t, cfg).Variants[crowd.Front], 25, 35)
		messages = append(messages, float64(settled.NodeMessages)/float64(settled.Arrived))
	}
	if messages[1] > 1.25*messages[0] || messages[1] > 20 {
		t.Errorf("5 and 50 files take %v messages a visit", messages)
	}
}

func TestWhenAllFilesExpireTogetherOnlyTheirFMDsComeFromTheSite(t *testing.T) {
	cfg := small(crowd.Front)
	cfg.Lifetime, cfg.Pages = 32*time.Second, 1
	front := run(t, cfg).Variants[crowd.Front]
	if around := between(front, 31, 41); !front.Held || around.Offload() < 0.75 {
		t.Errorf("around the expiry the offload is %.2f", around.Offload())
	}
}

func TestLiarsAndHastyVisitorsGetNobodyAWrongBody(t *testing.T) {
	cfg := small(crowd.Front)
	cfg.Visits, cfg.Rate, cfg.Liars, cfg.Stay = 250, 5, 0.2, 10*time.Second
	if front := run(t, cfg).Variants[crowd.Front]; front.Failed > 5 || front.PeerBytesPerVisit < 2*front.PaidBytesPerVisit {
		t.Errorf("got %+v", front)
	}
}

func TestAfterAStallOffloadComesBackByItself(t *testing.T) {
	cfg := small(crowd.Front)
	cfg.Visits, cfg.Stall = 520, 5*time.Second
	front := run(t, cfg).Variants[crowd.Front]
	if during, after := between(front, 34, 37), between(front, 47, 57); during.PaidBytes > 50_000 || after.Offload() < 0.8 || front.Failed > 5 {
		t.Errorf("during the stall it sent %d bytes, and afterwards the offload is %.2f", during.PaidBytes, after.Offload())
	}
}

func TestInOverloadTheSiteGoesOnCompletingVisits(t *testing.T) {
	cfg := small(crowd.Front)
	cfg.Visits, cfg.Rate, cfg.Peak = 200, 5, 40
	front := run(t, cfg).Variants[crowd.Front]
	for from := 25; from < 50; from += 5 {
		if completed := between(front, from, from+5).Completed; completed < 5*5 {
			t.Errorf("from second %d, %d visits were completed in 5 s", from, completed)
		}
	}
}

func TestThoseWhoDeclineAreServedByTheSiteAndUploadNothing(t *testing.T) {
	cfg := small(crowd.Tag, crowd.Front)
	cfg.Visits, cfg.Rate, cfg.Consenting = 40, 2, 0
	for name, f := range run(t, cfg).Variants {
		if f.Failed > 0 || f.PeerBytesPerVisit > 0 || f.MostUploadedBytes > 0 {
			t.Errorf("%s: got %+v", name, f)
		}
	}
}

func TestTheReportOpensWithTheHighestRate(t *testing.T) {
	cfg := small(crowd.Plain)
	cfg.Visits, cfg.Files, cfg.Size, cfg.Uplink, cfg.Highest = 5, 2, 50_000, 100_000, true
	r := run(t, cfg)
	if highest := r.Variants[crowd.Plain].HighestRate; highest < 1 || highest > 2 {
		t.Errorf("a link for 2 pages a second holds %g visits", highest)
	}
	var page bytes.Buffer
	swarmtest.Must(t, r.WriteReport(&page))
	html := page.String()
	if !strings.Contains(html, "<h1>In emulation, this 50 kB page on a link of 800 kbit/s takes 1.") || strings.Count(html, "<svg") != 6 || strings.Contains(html, "NaN") {
		t.Errorf("the report is %s", html)
	}
}
