package crowd

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/internal/gateway/surge"
)

// Notes returns the sentence, and what a reader of the figures must know.
func (r *Result) Notes() []string { return append([]string{r.Sentence, ""}, r.Conditions...) }

// conditions says what was run.
func conditions(c Config) []string {
	arrivals := fmt.Sprintf("%s first-time visits, %s", humanize.Comma(int64(c.Visits)), pace(c.Rate))
	if c.Peak > c.Rate {
		arrivals += fmt.Sprintf(", and from second %.0f on %s for %v", c.middle().Seconds(), pace(c.Peak), peakTime)
	}
	notes := []string{
		fmt.Sprintf("crowd: %s, at a site that starts cold. Round trips take %v; seed %d.", arrivals, c.RTT, c.Seed),
		fmt.Sprintf("Visitors have %s down and %s up, stay a median of %v, read %g pages, and give up after %v.",
			surge.FormatRate(c.VisitorDown), surge.FormatRate(c.VisitorUp), c.Stay, c.Pages, c.GiveUp),
		fmt.Sprintf("%s consent, %s never upload, %s lie, and %s of pairs cannot open a channel.",
			percent(c.Consenting), percent(c.NoUpload), percent(c.Liars), percent(c.Unreachable)),
	}
	if c.Surge != surge.Auto {
		notes = append(notes, fmt.Sprintf("The node in front has --surge %s.", c.Surge))
	}
	if c.Stall > 0 {
		notes = append(notes, fmt.Sprintf("At second %.0f the site stalls for %v.", c.middle().Seconds(), c.Stall))
	}
	return notes
}

func method() []string {
	return []string{
		"Real: the node, its gateway and its queue; HTTP and WebSockets; the shim's files; every message and chunk.",
		"Modelled: the clock, on which work takes no time; the links; TLS and WebRTC; the browsers, which are Go code that acts as the shim does.",
		"Settings that differ from the shipped ones: --uplink is stated; consent is granted if all consent; the tag's site file has routes for the pages; the store is in memory.",
	}
}

func pace(rate float64) string {
	if rate == 0 {
		return "all at once"
	}
	return fmt.Sprintf("%g a second", rate)
}

func percent(share float64) string { return humanize.FtoaWithDigits(100*share, 2) + "%" }

func bytesText(n float64) string { return humanize.SIWithDigits(twoDigits(n), 1, "B") }

func secondsText(ms float64) string { return fmt.Sprintf("%.1f s", ms/1000) }

// sentence compares the variants, and says under what conditions.
func (r *Result) sentence() string {
	ways := map[string]string{Plain: "without crowdcache", Tag: "with crowdcache's tag", Front: "with crowdcache in front"}
	page := fmt.Sprintf("this %s page on a link of %s", bytesText(float64(r.PageBytes)), surge.FormatRate(r.Config.Uplink))
	consent := ""
	if slices.Contains(r.Config.Variants, Tag) || slices.Contains(r.Config.Variants, Front) {
		consent = fmt.Sprintf(", if %s of visitors consent to share", percent(r.Config.Consenting))
	}

	var parts []string
	for _, name := range r.Config.Variants {
		f := r.Variants[name]
		if r.Config.Highest {
			parts = append(parts, f.highestText()+" "+ways[name])
		} else {
			parts = append(parts, f.outcomeText()+" "+ways[name])
		}
	}
	if r.Config.Highest {
		parts[0] = strings.Replace(parts[0], " with", " new visitors a second with", 1)
		return fmt.Sprintf("In emulation, %s takes %s%s.", page, series(parts), consent)
	}
	return fmt.Sprintf("In emulation, with new visitors coming %s, %s %s%s.", pace(r.Config.Rate), page, series(parts), consent)
}

func (s *Search) highestText() string {
	if s.AtLimit {
		return fmt.Sprintf("at least %g", s.HighestRate)
	}
	return fmt.Sprintf("%g", s.HighestRate)
}

func (f *Figures) outcomeText() string {
	if f.failedShare() > maxFailedShare {
		return fmt.Sprintf("fails %s of visits", percent(float64(int(1000*f.failedShare()))/1000))
	}
	return fmt.Sprintf("loads in a median of %s for %s a visit", secondsText(f.LoadMs.P50), bytesText(f.PaidBytesPerVisit))
}

func series(parts []string) string {
	last := len(parts) - 1
	if last == 0 {
		return parts[0]
	}
	return strings.Join(parts[:last], ", ") + ", and " + parts[last]
}

// Summary returns the figures for people: a row of headings, and then rows that each start with their name.
func (r *Result) Summary() [][]string {
	table := [][]string{append([]string{pace(r.Config.Rate)}, r.Config.Variants...)}
	row := func(name string, value func(*Figures) string) {
		cells := []string{name}
		for _, variant := range r.Config.Variants {
			cells = append(cells, value(r.Variants[variant]))
		}
		table = append(table, cells)
	}
	times := func(q Quantiles) string {
		if q == (Quantiles{}) {
			return "none"
		}
		return secondsText(q.P50) + ", " + secondsText(q.P99)
	}
	row("failed visits", func(f *Figures) string {
		return fmt.Sprintf("%s (%s)", humanize.Comma(int64(f.Failed)), percent(f.failedShare()))
	})
	row("wrong bodies", func(f *Figures) string { return fmt.Sprint(f.WrongBodies) })
	row("first page p50, p99", func(f *Figures) string { return times(f.LoadMs) })
	row("later pages p50, p99", func(f *Figures) string { return times(f.LaterLoadMs) })
	row("paid for a visit", func(f *Figures) string {
		return fmt.Sprintf("%s (%.1f%% of the page)", bytesText(f.PaidBytesPerVisit), 100*f.PaidBytesPerVisit/float64(r.PageBytes))
	})
	row("node messages a visit", func(f *Figures) string { return fmt.Sprintf("%.1f", f.NodeMessagesPerVisit) })
	row("HTTP requests a visit", func(f *Figures) string { return fmt.Sprintf("%.1f", f.HTTPRequestsPerVisit) })
	row("most uploaded by a visitor", func(f *Figures) string { return bytesText(float64(f.MostUploadedBytes)) })
	if r.Config.Highest {
		row("highest rate held", func(f *Figures) string { return f.highestText() + " a second" })
	}
	return table
}
