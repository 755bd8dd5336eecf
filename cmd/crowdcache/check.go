package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/crowdcache/crowdcache/internal/tools/check"
)

type checkCmd struct {
	Page     string  `arg:"" help:"The URL of a page, or a HAR file. Only a HAR shows what scripts load."`
	Site     string  `env:"CROWDCACHE_CHECK_SITE" placeholder:"FILE" help:"Judge by this site file, and not by the one that the page names."`
	JSON     bool    `name:"json" env:"CROWDCACHE_CHECK_JSON" help:"Print the report as JSON."`
	MinShare float64 `env:"CROWDCACHE_CHECK_MIN_SHARE" placeholder:"PERCENT" help:"Fail if less of the page's bytes would be shared."`
}

func (k *checkCmd) isURL() bool { return strings.Contains(k.Page, "://") }

// AfterApply checks the flags.
func (k *checkCmd) AfterApply() error {
	if isPercentage := k.MinShare >= 0 && k.MinShare <= 100; !isPercentage {
		return errors.New("--min-share: give a number from 0 to 100")
	}
	if k.isURL() {
		_, err := parseURL(k.Page)
		return err
	}
	if _, err := os.Stat(k.Page); err != nil {
		return fmt.Errorf("%w; give a HAR file, or a URL that starts with https://", err)
	}
	return nil
}

func (k *checkCmd) Run(ctx context.Context, c console) error {
	report, err := k.report(ctx)
	if err != nil {
		return err
	}
	if k.JSON {
		encoder := json.NewEncoder(c.out)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(report)
	} else {
		_, err = c.out.Write(report.Text())
	}

	switch {
	case err != nil:
		return err
	case report.Faults() > 0:
		return errors.New("the set-up has " + english.Plural(report.Faults(), "fault", ""))
	case report.Percent < k.MinShare:
		return fmt.Errorf("%g%% is less than --min-share", report.Percent)
	}
	return nil
}

func (k *checkCmd) report(ctx context.Context) (*check.Report, error) {
	if !k.isURL() {
		visit, err := check.ReadHAR(k.Page)
		if err != nil {
			return nil, err
		}
		return visit.Recorded(k.Site)
	}
	visit, err := check.Load(ctx, k.Page)
	if err != nil {
		return nil, err
	}
	return visit.Live(ctx, k.Site)
}
