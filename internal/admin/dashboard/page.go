package dashboard

import (
	"cmp"
	_ "embed" // for the template
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/internal/admin/chart"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

//go:embed page.html
var pageTemplate string

// rows bounds each table.
const rows = 15

// State is what the page shows besides the history.
type State struct {
	Site, ID  string
	BehindNAT bool
	// Facts are names and values.
	Facts [][2]string
	Peers []Peer
	// Front is nil unless the node stands in front of a site.
	Front *Front
}

// Front is what a site's owner wants to know in a surge.
type Front struct {
	CanSurge, Surge bool
	Mode            string
	// Lasted is how long the surge or the calm has.
	Lasted time.Duration
	Facts  [][2]string
	// Sending and Uplink are rates, and LinkPercent their ratio.
	Sending, Uplink string
	LinkPercent     float64
	Unshared        []Unshared // the heaviest first
}

// Heaviest returns the unshared things that the page has room for.
func (f *Front) Heaviest() []Unshared { return f.Unshared[:min(len(f.Unshared), rows)] }

// Unshared is something that the site had to send itself.
type Unshared struct{ Name, Reason, Requests, Bytes string }

// A Peer is a node that is connected.
type Peer struct {
	ID, Addr, Role string
	RTT            time.Duration
}

type share struct {
	Name, Amount string
	Percent      float64
}

func (o *object) popularityAt(now time.Time) float64 {
	return o.popularity * math.Exp2(-now.Sub(o.last).Minutes())
}

// Write writes the page, which reloads itself.
func (h *History) Write(w io.Writer, state State) error {
	page, err := chart.Page(pageTemplate)
	if err != nil {
		return err
	}
	history, total, objects := h.snapshot()
	now := time.Now()
	slices.SortStableFunc(objects, func(a, b object) int { return cmp.Compare(b.popularityAt(now), a.popularityAt(now)) })
	offload := "none yet"
	if asked := total.requests + total.lookups; asked > 0 {
		offload = fmt.Sprintf("%.1f%%", 100*(total.hits+total.found)/asked)
	}
	facts := [][2]string{{"offload", offload}, {"requests", humanize.Commaf(total.requests + total.lookups)}}
	return page.Execute(w, map[string]any{
		"State":   state,
		"Facts":   slices.Concat(facts, state.Facts),
		"Charts":  charts(history),
		"Bytes":   shares(total.bytes, func(n float64) string { return humanize.Bytes(uint64(n)) }),
		"Misses":  shares(total.misses, humanize.Commaf),
		"Objects": objects[:min(len(objects), rows)],
		"Peers":   state.Peers[:min(len(state.Peers), rows)],
	})
}

func charts(history []counts) []*chart.Chart[counts] {
	type line = chart.Line[counts]
	rate := func(name, class string, source policy.Source) line {
		return line{Name: name, Class: class, Value: func(c counts) float64 {
			if c.step == history[0].step { // It is not over.
				return math.NaN()
			}
			return c.bytes[source] * 8 / 1e6 / step.Seconds()
		}}
	}
	all := []*chart.Chart[counts]{
		{Title: "Offload", Unit: "% that spared the origin", Lines: []line{
			{Name: "this peer's requests", Class: "main", Value: func(c counts) float64 { return 100 * c.hits / c.requests }},
			{Name: "its browsers' lookups", Class: "second", Value: func(c counts) float64 { return 100 * c.found / c.lookups }},
		}},
		{Title: "Bytes by source", Unit: "Mbit/s to this peer's callers", Lines: []line{
			rate("local", "main", policy.FromLocal), rate("node", "second", policy.FromNode),
			rate("browser", "third", policy.FromPeer), rate("origin", "worst", policy.FromOrigin),
		}},
	}
	for _, c := range all {
		c.XUnit, c.Mirrored = "minutes ago", true
		c.Plot(history, func(c counts) float64 { return float64(history[0].step-c.step) * step.Minutes() })
	}
	return all
}

func shares[Name ~string](amounts map[Name]float64, format func(float64) string) (list []share) {
	var total float64
	for _, n := range amounts {
		total += n
	}
	for name, n := range amounts {
		list = append(list, share{Name: string(name), Amount: format(n), Percent: math.Round(1000*n/max(total, 1)) / 10})
	}
	slices.SortFunc(list, func(a, b share) int { return cmp.Or(cmp.Compare(b.Percent, a.Percent), cmp.Compare(a.Name, b.Name)) })
	return list
}
