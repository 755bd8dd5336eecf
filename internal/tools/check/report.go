package check

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

// A Report is all that a check has found. Sizes are in bytes, of decoded bodies.
type Report struct {
	URL   string    `json:"url"`
	Files []Verdict `json:"files"`
	// Omitted counts the links that were not followed, as the page has too many.
	Omitted int `json:"omitted,omitempty"`

	Size int64 `json:"size"`
	// Percent is the part of Size that is shared, and PercentWithRoutes what that would be with Routes.
	Percent           float64          `json:"percent"`
	PercentWithRoutes float64          `json:"percentWithRoutes"`
	Routes            []sitefile.Route `json:"routes"`

	// Setup is empty for a recording.
	Setup []Finding `json:"setup"`
}

// Live checks the set-up of a page that has been loaded, and judges its files by the site file at
// a path. With no path it takes the one that browsers get.
func (v *Visit) Live(ctx context.Context, sitePath string) (*Report, error) {
	s, text, err := readSite(sitePath)
	if err != nil {
		return nil, err
	}
	found := checkSetup(ctx, v, text)
	r := v.Judge(cmp.Or(s, found.site))
	r.Setup = found.findings
	return r, ctx.Err()
}

// Recorded judges a recording by the site file at a path. With no path it takes the one in the recording.
func (v *Visit) Recorded(sitePath string) (*Report, error) {
	s, _, err := readSite(sitePath)
	if sitePath == "" && v.siteFile != nil {
		s, err = site.Parse("the recording's site file", v.siteFile, nil)
	}
	if err != nil {
		return nil, err
	}
	return v.Judge(s), nil
}

func readSite(path string) (*site.Site, []byte, error) {
	if path == "" {
		return nil, nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read the site file: %w", err)
	}
	s, err := site.Parse(path, text, nil)
	return s, text, err
}

// Judge says what browsers would share with a site file, which may be nil.
func (v *Visit) Judge(s *site.Site) *Report {
	s = cmp.Or(s, &site.Site{Name: v.url.Host})
	r := &Report{URL: v.url.String(), Omitted: v.omitted, Routes: []sitefile.Route{}, Setup: []Finding{}}
	p := proposal{site: s, routes: r.Routes}
	for _, f := range v.files {
		var verdict Verdict
		verdict, p = v.judge(s, p, f)
		r.Files = append(r.Files, verdict)
		r.Size += f.size
	}
	r.Routes = p.routes
	r.Percent = percent(v.sharedSize(s), r.Size)
	r.PercentWithRoutes = percent(v.sharedSize(p.site), r.Size)
	return r
}

func (v *Visit) sharedSize(s *site.Site) (size int64) {
	for _, f := range v.files {
		if v.obstacle(s, f) == "" {
			size += f.size
		}
	}
	return size
}

// percent rounds down to a tenth, so that 100 means all.
func percent(part, whole int64) float64 {
	return math.Floor(1000*float64(part)/float64(max(whole, 1))) / 10
}

// Faults counts the checks of the set-up that have failed.
func (r *Report) Faults() (count int) {
	for _, finding := range r.Setup {
		if !finding.OK {
			count++
		}
	}
	return count
}

// Text returns the report for a terminal.
func (r *Report) Text() []byte {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, f := range r.Files {
		fmt.Fprintf(table, "%s\t%s\t%s\n", humanize.Bytes(uint64(f.Size)), cmp.Or(f.Reason, "shared"), f.URL)
		if !f.Shared {
			fmt.Fprintf(table, "\t\t  %s\n", f.Advice)
		}
	}
	_ = table.Flush() // Memory does not fail.
	if r.Omitted > 0 {
		fmt.Fprintf(&out, "%d more files were left out.\n", r.Omitted)
	}

	if len(r.Setup) > 0 {
		out.WriteString("\n")
	}
	for _, finding := range r.Setup {
		if finding.OK {
			fmt.Fprintf(&out, "ok    %s\n", finding.What)
		} else {
			fmt.Fprintf(&out, "FAIL  %s: %s\n", finding.What, finding.Problem)
		}
	}

	fmt.Fprintf(&out, "\nBrowsers would share %g%% of %s.\n", r.Percent, humanize.Bytes(uint64(r.Size)))
	if len(r.Routes) > 0 {
		fmt.Fprintf(&out, "With these routes, any new ones first, it would be %g%%:\n%s\n", r.PercentWithRoutes, sitefile.Lines(r.Routes))
	}
	return out.Bytes()
}
