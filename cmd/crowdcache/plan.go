package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/tools/plan"
)

const (
	maxSets, maxSetSize = 1000, 1000
	maxCSV              = 256 << 20
)

type planCmd struct {
	Demand  []string `required:"" sep:"none" env:"CROWDCACHE_PLAN_DEMAND" placeholder:"FILE" help:"A CSV file of content,region,share. Repeatable; the rows add up."`
	Servers string   `required:"" env:"CROWDCACHE_PLAN_SERVERS" placeholder:"FILE" help:"A CSV file of server,region, and optionally url, lat, lon and area."`
	Areas   string   `env:"CROWDCACHE_PLAN_AREAS" placeholder:"FILE" help:"A CSV file of region,area,population, and optionally lat and lon, which splits large regions."`
	Sets    int      `required:"" env:"CROWDCACHE_PLAN_SETS" placeholder:"N" help:"How many sets of servers."`
	Size    int      `required:"" env:"CROWDCACHE_PLAN_SIZE" placeholder:"K" help:"How many servers in each."`
	Seed    uint64   `default:"1" env:"CROWDCACHE_PLAN_SEED" placeholder:"N" help:"The same seed gives the same plan (default 1)."`
	JSON    bool     `name:"json" env:"CROWDCACHE_PLAN_JSON" help:"Print the plan as JSON."`
	Site    string   `env:"CROWDCACHE_PLAN_SITE" placeholder:"FILE" help:"Print this site file with each route's nodes filled in."`
	Report  string   `env:"CROWDCACHE_PLAN_REPORT" placeholder:"FILE" help:"Also write a page that charts coverage against N and K."`

	crlf bool // whether the site file's lines end so
}

// AfterApply checks the flags.
func (p *planCmd) AfterApply() error {
	switch {
	case p.Sets < 1 || p.Sets > maxSets:
		return fmt.Errorf("--sets: write a number from 1 to %d", maxSets)
	case p.Size < 1 || p.Size > maxSetSize:
		return fmt.Errorf("--size: write the number of servers in a set, from 1 to %d", maxSetSize)
	case p.JSON && p.Site != "":
		return errors.New("--json and --site each take the output; run once for each, with the same seed")
	}
	report, _ := os.Stat(p.Report) // If it is not there, it is no input.
	for _, path := range append([]string{p.Servers, p.Areas, p.Site}, p.Demand...) {
		if input, err := os.Stat(path); err == nil && report != nil && os.SameFile(input, report) {
			return fmt.Errorf("--report would replace %s; name another file", path)
		}
	}
	return nil
}

func (p *planCmd) Run(ctx context.Context, c console) error {
	in, err := p.read()
	if err != nil {
		return err
	}
	siteFile, err := p.readSite(in)
	if err != nil {
		return err
	}
	report, err := openOutput(p.Report, io.Discard)
	if err != nil {
		return fmt.Errorf("--report: %w; name a file in a folder that this user can write", err)
	}
	defer report.discard()

	made, err := plan.Make(ctx, in, plan.Options{Sets: p.Sets, Size: p.Size, Seed: p.Seed})
	if err != nil {
		return err
	}
	for _, note := range made.Notes {
		fmt.Fprintln(c.err, note)
	}
	if err := p.print(c, made, siteFile); err != nil || p.Report == "" {
		return err
	}
	sweep, err := made.Sweep(ctx)
	if err == nil {
		err = made.WriteReport(report, sweep)
	}
	if err == nil {
		err = report.commit()
	}
	if err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}

func (p *planCmd) read() (*plan.Input, error) {
	var errs []error
	read := func(flag, path string) plan.File {
		data, err := readUpTo(path, maxCSV)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", flag, err))
		}
		return plan.File{Name: path, Data: data}
	}
	var demand []plan.File
	for _, path := range p.Demand {
		demand = append(demand, read("--demand", path))
	}
	servers, areas := read("--servers", p.Servers), (*plan.File)(nil)
	if p.Areas != "" {
		areas = new(read("--areas", p.Areas))
	}
	if errs != nil {
		return nil, errors.Join(errs...)
	}
	return plan.Read(demand, servers, areas)
}

func readUpTo(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		err = fmt.Errorf("%s is over %d MiB", path, limit>>20)
	}
	return data, err
}

// readSite returns the site file in UTF-8, if there is one, and makes its routes the contents.
func (p *planCmd) readSite(in *plan.Input) ([]byte, error) {
	if p.Site == "" {
		return nil, nil
	}
	data, err := readUpTo(p.Site, site.MaxFile)
	if err != nil {
		return nil, fmt.Errorf("--site: %w", err)
	}
	s, err := site.Parse(p.Site, data, p2p.CheckPeer)
	if err != nil {
		return nil, fmt.Errorf("--site: %w", err)
	}
	p.crlf = bytes.Contains(data, []byte("\r\n"))
	return []byte(site.Text(data)), in.ByRoute(s, func(url string) error { return site.CheckNode(url, p2p.CheckPeer) })
}

func (p *planCmd) print(c console, made *plan.Plan, siteFile []byte) error {
	switch {
	case p.JSON:
		return printJSON(c.out, made)
	case p.Site != "":
		siteFile = made.FillIn(siteFile)
		if p.crlf {
			siteFile = bytes.ReplaceAll(siteFile, []byte("\n"), []byte("\r\n"))
		}
		if len(siteFile) > site.MaxFile {
			return errors.New("with its nodes the site file would be over 1 MiB, which no peer reads; lower --size, or use fewer routes")
		}
		fmt.Fprintln(c.err, made.Summary())
		_, err := c.out.Write(siteFile)
		return err
	}
	var text strings.Builder
	text.WriteString(made.Summary() + "\n")
	for i, set := range made.BySet() {
		fmt.Fprintf(&text, "\nset %d: %s\n", i, printable(strings.Join(set.Servers, ", ")))
		for _, content := range set.Contents {
			fmt.Fprintf(&text, "  %5.1f%%  %s\n", 100*made.Contents[content], printable(content))
		}
	}
	_, err := io.WriteString(c.out, text.String())
	return err
}

// printable keeps text from elsewhere from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}
