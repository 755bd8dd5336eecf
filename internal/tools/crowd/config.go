// Package crowd answers a site owner's question: with my page, my link and ordinary visitors, how many
// a second can I take? It sends first-time visitors to the site as it is, with the tag, and behind a
// node in front. docs/emulator.md says what is real and what is modelled.
//
// Start at [Run]. All that a run waits for is on a virtual clock, so its figures do not depend on the machine.
package crowd

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/gateway/surge"
)

// The variants.
const (
	Plain = "plain"
	Tag   = "tag"
	Front = "front"
)

// Bounds on a run.
const (
	maxVisits   = 1_000_000
	maxFiles    = 1000
	maxPageSize = 64 << 20
	maxDuration = 24 * time.Hour
)

// peakTime is how long a peak lasts.
const peakTime = 30 * time.Second

// Config describes a run. [Defaults] gives one to start from. Rates of links are in bytes a second.
type Config struct {
	Variants []string `json:"variants"`
	Seed     uint64   `json:"seed"`

	// Visits come at random, Rate a second, or with 0 all at once.
	Visits int     `json:"visits"`
	Rate   float64 `json:"rate"`
	// Halfway through, the rate is Peak for a while, and the site is silent for Stall.
	Peak  float64       `json:"peak,omitzero"`
	Stall time.Duration `json:"stallNs,omitzero"`
	// Steady spaces the visits evenly, and gives each the same stay.
	Steady bool `json:"steady,omitzero"`
	// Highest looks for each variant's highest rate too.
	Highest bool `json:"-"`

	// The page is at URL, or recorded in the file HAR, or else made up of Files that come to Size and have a Lifetime.
	URL      string        `json:"url,omitempty"`
	HAR      string        `json:"har,omitempty"`
	Files    int           `json:"files"`
	Size     int           `json:"size"`
	Lifetime time.Duration `json:"lifetimeNs"`

	// Surge is the mode of the node in front.
	Surge       surge.Mode    `json:"surge"`
	Uplink      float64       `json:"uplink"`
	VisitorDown float64       `json:"visitorDown"`
	VisitorUp   float64       `json:"visitorUp"`
	RTT         time.Duration `json:"rttNs"`

	// Stay is the median, and Pages the mean. A reader lingers after its last tab is closed.
	Stay   time.Duration `json:"stayNs"`
	Pages  float64       `json:"pages"`
	Linger time.Duration `json:"lingerNs"`
	// A visit fails if a page has not loaded at GiveUp. A rate is held if the median first page loads Within.
	GiveUp time.Duration `json:"giveUpNs"`
	Within time.Duration `json:"withinNs"`

	// These are shares: of visitors, and for Unreachable of pairs.
	Consenting  float64 `json:"consenting"`
	NoUpload    float64 `json:"noUpload"`
	Unreachable float64 `json:"unreachable"`
	Liars       float64 `json:"liars"`
}

// Defaults returns an ordinary crowd at the median page of the 2025 Web Almanac.
func Defaults() Config {
	return Config{
		Variants: []string{Plain, Tag, Front},
		Seed:     1,

		Visits: 10_000,
		Rate:   50,

		Files:    70,
		Size:     2_600_000,
		Lifetime: 10 * time.Minute,

		Surge:       surge.Auto,
		Uplink:      100e6 / 8,
		VisitorDown: 50e6 / 8,
		VisitorUp:   10e6 / 8,
		RTT:         40 * time.Millisecond,

		Stay:   20 * time.Second,
		Pages:  1.5,
		Linger: 30 * time.Second,
		GiveUp: 30 * time.Second,
		Within: 3 * time.Second,

		Consenting:  1,
		NoUpload:    0.3,
		Unreachable: 0.15,
	}
}

// Check names the flag at fault, as each field is one.
func (c Config) Check() error {
	return errors.Join(c.checkVariants(), c.checkArrivals(), c.checkPage(), c.checkTimes(), c.checkShares())
}

func (c Config) checkVariants() error {
	all := Defaults().Variants
	for i, name := range c.Variants {
		if !slices.Contains(all, name) || slices.Contains(c.Variants[:i], name) {
			return fmt.Errorf("--variants: %q is unknown or repeated; list any of %s", name, strings.Join(all, ", "))
		}
	}
	if len(c.Variants) == 0 {
		return fmt.Errorf("--variants: list any of %s", strings.Join(all, ", "))
	}
	return nil
}

func (c Config) checkArrivals() error {
	switch {
	case c.Visits < 1 || c.Visits > maxVisits:
		return fmt.Errorf("--visits: write a number from 1 to %d", maxVisits)
	case !within(c.Rate, 0, maxVisits) || c.Rate > 0 && float64(c.Visits)/c.Rate > maxDuration.Seconds():
		return errors.New("--rate: write visits a second, enough to finish in a day, or 0 for all at once")
	case c.Peak != 0 && !within(c.Peak, c.Rate, maxVisits/peakTime.Seconds()):
		return errors.New("--peak: write visits a second, more than --rate and at most 33000")
	case !within(c.Pages, 1, 20):
		return errors.New("--pages: write a mean from 1 to 20, such as 1.5")
	}
	return nil
}

func (c Config) checkPage() error {
	switch {
	case c.URL != "" && c.HAR != "":
		return errors.New("--url and --har each give the page; drop one")
	case c.Files < 1 || c.Files > maxFiles:
		return fmt.Errorf("--files: write a number from 1 to %d", maxFiles)
	case c.Size < minFileSize*c.Files || c.Size > maxPageSize:
		return fmt.Errorf("--size: write a size of up to 64MiB, and at least %d bytes for each of the %d files", minFileSize, c.Files)
	}
	return nil
}

func (c Config) checkTimes() error {
	for _, t := range []struct {
		flag               string
		value, least, most time.Duration
	}{
		{"rtt", c.RTT, 0, 10 * time.Second},
		{"stay", c.Stay, 0, time.Hour},
		{"linger", c.Linger, 0, time.Hour},
		{"stall", c.Stall, 0, time.Hour},
		{"lifetime", c.Lifetime, time.Second, 366 * 24 * time.Hour},
		{"give-up", c.GiveUp, time.Second, time.Hour},
		{"within", c.Within, time.Millisecond, time.Hour},
	} {
		if t.value < t.least || t.value > t.most {
			return fmt.Errorf("--%s: write a time from %v to %v", t.flag, t.least, t.most)
		}
	}
	return nil
}

func (c Config) checkShares() error {
	for _, s := range []struct {
		flag  string
		value float64
	}{
		{"consenting", c.Consenting},
		{"no-upload", c.NoUpload},
		{"unreachable", c.Unreachable},
		{"liars", c.Liars},
	} {
		if !within(s.value, 0, 1) {
			return fmt.Errorf("--%s: write a share from 0 to 1, such as 0.3", s.flag)
		}
	}
	return nil
}

func within(value, least, most float64) bool {
	return !math.IsNaN(value) && value >= least && value <= most
}
