package crowd

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/tools/crowd/browser"
)

// maxStays is the longest stay, in medians.
const maxStays = 20

// A visit is all that the seed decides about one visitor.
type visit struct {
	at     time.Duration
	stay   time.Duration // shared equally among its pages
	pages  []int
	traits browser.Traits
}

// middle returns when a peak or a stall begins.
func (c Config) middle() time.Duration {
	if c.Rate == 0 {
		return 0
	}
	return seconds(float64(c.Visits) / c.Rate / 2)
}

func seconds(n float64) time.Duration { return time.Duration(n * float64(time.Second)) }

// planVisits returns the visits in the order of their coming. Those of a peak are on top of the others.
func planVisits(cfg Config) []visit {
	random := rand.New(rand.NewPCG(cfg.Seed, 0))
	visits := arrive(cfg, random, cfg.Visits, cfg.Rate, 0)
	if extra := cfg.Peak - cfg.Rate; extra > 0 {
		visits = append(visits, arrive(cfg, random, int(extra*peakTime.Seconds()), extra, cfg.middle())...)
	}
	slices.SortStableFunc(visits, func(a, b visit) int { return cmp.Compare(a.at, b.at) })
	return visits
}

func arrive(cfg Config, random *rand.Rand, count int, rate float64, at time.Duration) []visit {
	visits := make([]visit, count)
	for i := range visits {
		v := visit{at: at, stay: cfg.Stay, traits: drawTraits(cfg, random)}
		gap, pages := 1.0, int(math.Round(cfg.Pages))
		if !cfg.Steady {
			v.stay = seconds(cfg.Stay.Seconds() * min(math.Exp(random.NormFloat64()), maxStays))
			gap, pages = random.ExpFloat64(), drawCount(cfg.Pages, random)
		}
		v.pages = drawPages(pages, random)
		visits[i] = v
		if rate > 0 {
			at += seconds(gap / rate)
		}
	}
	return visits
}

// drawCount returns how many pages a visitor reads, who is as likely to stop after each.
func drawCount(mean float64, random *rand.Rand) int {
	count := 1
	for random.Float64() > 1/mean {
		count++
	}
	return count
}

// drawPages returns the first page and then others, the earlier more often. None comes twice while there are others.
func drawPages(count int, random *rand.Rand) []int {
	pages := []int{0}
	for len(pages) < count {
		page := int(math.Pow(laterPages+1, random.Float64()))
		if !slices.Contains(pages, page) || len(pages) > laterPages {
			pages = append(pages, page)
		}
	}
	return pages
}

func drawTraits(cfg Config, random *rand.Rand) browser.Traits {
	traits := browser.Traits{
		Consents:  random.Float64() < cfg.Consenting,
		Uploads:   random.Float64() >= cfg.NoUpload,
		StrictNAT: random.Float64() < math.Sqrt(cfg.Unreachable),
	}
	lie := browser.Lies()[random.IntN(len(browser.Lies()))]
	if random.Float64() < cfg.Liars {
		traits.Consents, traits.Uploads, traits.Lie = true, true, lie
	}
	return traits
}
