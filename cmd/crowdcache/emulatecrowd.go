package main

import (
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/tools/crowd"
)

// crowdFlags are those of the crowd scenario alone. A pointer flag is nil where the default is to hold.
type crowdFlags struct {
	Highest  bool     `group:"The crowd scenario" help:"Also find the highest rate that each variant holds."`
	Variants []string `group:"The crowd scenario" placeholder:"NAME" help:"Which of plain, tag and front to run (default all)."`

	HAR      string         `group:"The crowd scenario" name:"har" placeholder:"FILE" help:"Take the page from a browser's recording."`
	Files    *int           `group:"The crowd scenario" placeholder:"N" help:"How many files the made-up page has (default 70)."`
	Lifetime *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"The max-age of those files (default 10m)."`

	Surge       string    `group:"The crowd scenario" env:"CROWDCACHE_EMULATE_SURGE" enum:"auto,always,never" default:"auto" placeholder:"MODE" help:"The front's surge mode: auto (the default), always or never."`
	Uplink      *linkRate `group:"The crowd scenario" env:"CROWDCACHE_EMULATE_UPLINK" placeholder:"RATE" help:"The site's link, which origin and node share (default 100Mbit)."`
	VisitorDown *linkRate `group:"The crowd scenario" placeholder:"RATE" help:"A visitor's downlink (default 50Mbit)."`
	VisitorUp   *linkRate `group:"The crowd scenario" placeholder:"RATE" help:"A visitor's uplink (default 10Mbit)."`

	Stay   *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"The median stay (default 20s)."`
	Pages  *float64       `group:"The crowd scenario" placeholder:"N" help:"How many pages a visitor reads, on average (default 1.5)."`
	Linger *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"How long a service worker stays connected after its last tab (default 30s)."`
	GiveUp *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"When a visitor gives up on a page (default 30s)."`
	Within *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"The longest median load at which a rate is held (default 3s)."`

	Consenting  *float64 `group:"The crowd scenario" placeholder:"SHARE" help:"The share of visitors who consent (default 1)."`
	NoUpload    *float64 `group:"The crowd scenario" placeholder:"SHARE" help:"The share who never upload (default 0.3)."`
	Unreachable *float64 `group:"The crowd scenario" placeholder:"SHARE" help:"The share of pairs that cannot open a channel (default 0.15)."`
	Liars       *float64 `group:"The crowd scenario" placeholder:"SHARE" help:"The share who serve falsely (default 0)."`

	Peak   *float64       `group:"The crowd scenario" placeholder:"N" help:"Halfway through, have so many visits a second for 30s."`
	Stall  *time.Duration `group:"The crowd scenario" placeholder:"TIME" help:"Halfway through, have the site stall for so long."`
	Steady bool           `group:"The crowd scenario" help:"Space the visits evenly, and give each the same stay and count of pages."`
}

func (e *emulateCmd) crowdConfig() (crowd.Config, error) {
	cfg := crowd.Defaults()
	cfg.Seed, cfg.URL, cfg.HAR = e.Seed, e.URL, e.HAR
	cfg.Highest, cfg.Steady, cfg.Surge = e.Highest, e.Steady, surge.Mode(e.Surge)
	if e.Variants != nil {
		cfg.Variants = e.Variants
	}
	override(&cfg.Visits, e.Peers)
	override(&cfg.Rate, e.Rate)
	override(&cfg.RTT, e.RTT)
	override(&cfg.Files, e.Files)
	override(&cfg.Lifetime, e.Lifetime)
	override(&cfg.Stay, e.Stay)
	override(&cfg.Pages, e.Pages)
	override(&cfg.Linger, e.Linger)
	override(&cfg.GiveUp, e.GiveUp)
	override(&cfg.Within, e.Within)
	override(&cfg.Consenting, e.Consenting)
	override(&cfg.NoUpload, e.NoUpload)
	override(&cfg.Unreachable, e.Unreachable)
	override(&cfg.Liars, e.Liars)
	override(&cfg.Peak, e.Peak)
	override(&cfg.Stall, e.Stall)
	overrideRate(&cfg.Uplink, e.Uplink)
	overrideRate(&cfg.VisitorDown, e.VisitorDown)
	overrideRate(&cfg.VisitorUp, e.VisitorUp)
	if e.Size != nil {
		cfg.Size = int(*e.Size)
	}

	isMadeUp := e.URL == "" && e.HAR == ""
	if !isMadeUp && (e.Size != nil || e.Files != nil || e.Lifetime != nil) {
		return cfg, errors.New("--size, --files and --lifetime are of the made-up page; drop them, or --url or --har")
	}
	return cfg, cfg.Check()
}

func overrideRate(field *float64, flag *linkRate) {
	if flag != nil {
		*field = float64(*flag)
	}
}
