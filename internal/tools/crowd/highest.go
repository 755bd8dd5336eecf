package crowd

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
)

const (
	// A trial's crowd comes for trialSeconds, and has no fewer than minTrialVisits.
	trialSeconds, minTrialVisits = 120, 200
	// Rates are tried from a share of what the link could carry, in steps of a factor of 2, and then
	// the last step is halved a few times.
	firstShare, bisections = 0.5, 3
	// No rate is tried outside these.
	lowestRate, highestRate = 0.01, 1000
)

// A Search is the crowds that were sent to find a variant's highest rate.
type Search struct {
	// HighestRate is 0 if no rate was held.
	HighestRate float64 `json:"highestRate"`
	// AtLimit is set if no higher one was tried.
	AtLimit bool    `json:"atLimit,omitzero"`
	Trials  []Trial `json:"trials"`
}

// A Trial is one crowd of a search.
type Trial struct {
	Rate              float64   `json:"rate"`
	Held              bool      `json:"held"`
	Visits            int       `json:"visits"`
	Failed            int       `json:"failed"`
	WrongBodies       int       `json:"wrongBodies"`
	LoadMs            Quantiles `json:"loadMs"`
	PaidBytesPerVisit float64   `json:"paidBytesPerVisit"`
}

func findHighest(ctx context.Context, cfg Config, variant string, content *Content, progress Progress) (*Search, error) {
	cfg.Peak, cfg.Stall = 0, 0
	first := firstShare * cfg.Uplink / float64(max(content.bytes, 1))
	return search(first, func(rate float64) (Trial, error) {
		cfg.Rate, cfg.Visits = rate, max(int(rate*trialSeconds), minTrialVisits)
		phase := fmt.Sprintf("%s at %g a second", variant, rate)
		f, err := emulate(ctx, cfg, variant, content, func(done, total int) { progress(phase, done, total) })
		if err != nil {
			return Trial{}, err
		}
		return Trial{
			Rate:              rate,
			Held:              f.Held,
			Visits:            f.Visits,
			Failed:            f.Failed,
			WrongBodies:       f.WrongBodies,
			LoadMs:            f.LoadMs,
			PaidBytesPerVisit: f.PaidBytesPerVisit,
		}, nil
	})
}

// search closes in on the rate that parts those which are held from those which are not.
func search(first float64, try func(rate float64) (Trial, error)) (*Search, error) {
	s := new(Search)
	lowestLost, bisected := math.Inf(1), 0
	for rate := first; bisected <= bisections; {
		trial, err := try(twoDigits(min(max(rate, lowestRate), highestRate)))
		if err != nil {
			return nil, err
		}
		s.Trials = append(s.Trials, trial)
		if trial.Held {
			s.HighestRate = trial.Rate
		} else {
			lowestLost = trial.Rate
		}

		s.AtLimit = s.HighestRate == highestRate
		if s.AtLimit || lowestLost == lowestRate {
			break
		}
		switch {
		case math.IsInf(lowestLost, 1):
			rate = 2 * s.HighestRate
		case s.HighestRate == 0:
			rate = lowestLost / 2
		default:
			rate = math.Sqrt(s.HighestRate * lowestLost)
			bisected++
		}
	}
	slices.SortFunc(s.Trials, func(a, b Trial) int { return cmp.Compare(a.Rate, b.Rate) })
	return s, nil
}

func twoDigits(n float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(n, 'g', 2, 64), 64) // It is a number.
	return rounded
}
