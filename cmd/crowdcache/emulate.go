package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/alecthomas/kong"
	"github.com/pbnjay/memory"
	"github.com/schollz/progressbar/v3"

	"github.com/crowdcache/crowdcache/internal/tools/crowd"
	"github.com/crowdcache/crowdcache/internal/tools/emulator"
)

// maxJoining is the most nodes that join for real unless told to.
const maxJoining = 500

// A pointer flag is nil where the scenario's own value is to hold.
type emulateCmd struct {
	Scenario string         `default:"paper" enum:"paper,crowd,burst,browsers,mashup,churn,hostile,purge,regional,groups,coherent" placeholder:"NAME" help:"paper (the default), crowd, burst, browsers, mashup, churn, hostile, purge, regional, groups or coherent."`
	Peers    *int           `aliases:"visits" placeholder:"N" help:"How many peers, each of which makes one request, or in crowd how many --visits (default 10000; 1000 in burst; 5 in groups; 9 in coherent)."`
	Rate     *float64       `placeholder:"N" help:"Requests a second, or 0 for all at once (default 200; 50 visits in crowd; 0 in burst; 150 in coherent). In regional, a crowd's (240); in groups, each node's (12, or 240 in all)."`
	Size     *size          `placeholder:"SIZE" help:"The object's size (default 100KiB), in mashup the median (20KiB), and in crowd the whole page's (2.6MB)."`
	Serves   *int           `placeholder:"N" help:"The route's serve count (default 20)."`
	Reshare  bool           `default:"true" help:"Readers become holders. With --reshare=false only a peer that fetched is one."`
	Trust    *string        `enum:"signed,members" placeholder:"MODE" help:"signed (the default), with one witness, or members."`
	Beta     *int           `placeholder:"N" help:"The site's beta, for node groups (default 4; 6 in groups)."`
	Eviction string         `default:"lru" enum:"lru,lfu" placeholder:"KIND" help:"The site's eviction: lru (the default) or lfu."`
	Sign     bool           `help:"The built-in origin signs, with the Sign middleware."`
	RTT      *time.Duration `name:"rtt" placeholder:"TIME" help:"The round trip between any two machines, such as 50ms (default 0; 40ms in crowd; 50ms in browsers and purge)."`
	Loss     float64        `placeholder:"SHARE" help:"The share of packets lost, such as 0.01."`
	Prefill  *bool          `help:"Fill routing tables in advance. By default up to 500 nodes join for real instead."`
	Seed     uint64         `default:"1" placeholder:"N" help:"Decides the peers' IDs and who asks for what (default 1)."`
	URL      string         `name:"url" placeholder:"URL" help:"Load-test this URL of your own. If it cannot be shared, every request reaches it. In crowd it is a page, which is fetched once with its files."`
	JSON     bool           `name:"json" help:"Print the figures as JSON."`
	Report   string         `placeholder:"FILE" help:"Also write a page with charts."`
	crowdFlags

	run func(context.Context, emulator.Progress) (findings, error)
}

// findings are what a run has to show.
type findings interface {
	Notes() []string
	Summary() [][]string
	WriteReport(io.Writer) error
	Err() error
}

func override[T any](field, flag *T) {
	if flag != nil {
		*field = *flag
	}
}

// AfterApply checks the flags.
func (e *emulateCmd) AfterApply(parsed *kong.Context) error {
	if _, err := parseURL(e.URL); e.URL != "" && err != nil {
		return fmt.Errorf("--url: %w", err)
	}
	if err := e.checkFlagsSuitScenario(parsed); err != nil {
		return err
	}
	if e.Scenario == "crowd" {
		cfg, err := e.crowdConfig()
		e.run = func(ctx context.Context, progress emulator.Progress) (findings, error) {
			defer debug.SetGCPercent(debug.SetGCPercent(500)) // Nearly all that it allocates is chunks in transit.
			return crowd.Run(ctx, cfg, crowd.Progress(progress))
		}
		return err
	}
	cfg, err := e.peersConfig()
	e.run = func(ctx context.Context, progress emulator.Progress) (findings, error) {
		// In a large swarm a collection stalls every peer at once, so have as few as the machine allows.
		if cfg.Peers > maxJoining {
			defer debug.SetGCPercent(debug.SetGCPercent(800))
		}
		return emulator.Run(ctx, cfg, progress)
	}
	return err
}

// checkFlagsSuitScenario refuses a flag on the command line that the scenario would ignore.
func (e *emulateCmd) checkFlagsSuitScenario(parsed *kong.Context) error {
	notForCrowd := []string{"serves", "reshare", "trust", "beta", "eviction", "sign", "loss", "prefill"}
	for _, step := range parsed.Path {
		switch flag := step.Flag; {
		case flag == nil:
		case e.Scenario == "crowd" && slices.Contains(notForCrowd, flag.Name):
			return fmt.Errorf("--%s has no meaning in the crowd scenario; drop it", flag.Name)
		case e.Scenario != "crowd" && flag.Group != nil && flag.Group.Key == "The crowd scenario":
			return fmt.Errorf("--%s is for the crowd scenario; add --scenario crowd", flag.Name)
		}
	}
	return nil
}

func (e *emulateCmd) peersConfig() (emulator.Config, error) {
	cfg := emulator.Defaults(e.Scenario)
	cfg.Reshare, cfg.Sign, cfg.Loss, cfg.Seed, cfg.URL, cfg.Eviction = e.Reshare, e.Sign, e.Loss, e.Seed, e.URL, e.Eviction
	override(&cfg.Serves, e.Serves)
	override(&cfg.Trust, e.Trust)
	override(&cfg.Beta, e.Beta)
	if e.Peers != nil {
		cfg.SetPeers(*e.Peers)
	}
	override(&cfg.Rate, e.Rate)
	override(&cfg.RTT, e.RTT)
	cfg.Prefill = cfg.Nodes() > maxJoining
	override(&cfg.Prefill, e.Prefill)
	if e.Size != nil {
		cfg.Size = int(*e.Size)
	}
	if e.URL != "" && e.Size != nil {
		return cfg, errors.New("--size is of the built-in origin's object; drop it, or --url")
	}
	return cfg, cfg.Check()
}

func (e *emulateCmd) Run(ctx context.Context, c console) error {
	report, err := openOutput(e.Report, io.Discard)
	if err != nil {
		return fmt.Errorf("--report: %w; name a file in a folder that this user can write", err)
	}
	defer report.discard()

	defer debug.SetMemoryLimit(debug.SetMemoryLimit(int64(max(memory.TotalMemory()/2, 2<<30))))
	result, err := e.run(ctx, phases(c.err))
	if ctx.Err() != nil {
		return errors.New("the run was interrupted, so there are no figures")
	}
	if err != nil {
		return err
	}
	if err := e.print(c.out, result); err != nil {
		return err
	}
	if err := result.WriteReport(report); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	if err := report.commit(); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return result.Err()
}

func (e *emulateCmd) print(out io.Writer, result findings) error {
	if e.JSON {
		return printJSON(out, result)
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	for _, note := range result.Notes() {
		fmt.Fprintln(table, note)
	}
	fmt.Fprintln(table)
	for _, row := range result.Summary() {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	return table.Flush()
}

// phases shows a bar for each phase of a run, if w is a terminal.
func phases(w io.Writer) emulator.Progress {
	if !isTerminal(w) {
		return func(string, int, int) {}
	}
	bars := map[string]*progressbar.ProgressBar{}
	return func(phase string, done, total int) {
		if bars[phase] == nil {
			bars[phase] = progressbar.NewOptions(total,
				progressbar.OptionSetWriter(w), progressbar.OptionSetDescription(phase), progressbar.OptionShowCount(),
				progressbar.OptionFullWidth(), progressbar.OptionThrottle(100*time.Millisecond),
				progressbar.OptionOnCompletion(func() { fmt.Fprintln(w) }))
		}
		_ = bars[phase].Set(done) // A terminal that fails costs only the bar.
	}
}
