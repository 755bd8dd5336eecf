// Package plan chooses which servers serve which content. It picks some sets of servers, and gives
// each content the set that best covers its audience, after Kato and Kamiyama, "Designing Server
// Sets for Anycast CDN Using Genetic Algorithm".
package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// Options say what to plan.
type Options struct {
	Sets, Size int
	Seed       uint64
}

// A Plan has sets of servers. Its coverages are means over the contents, from 0 to 1.
type Plan struct {
	Coverage float64    `json:"coverage"`
	Sets     [][]string `json:"sets"`
	// Assignment has the index of each content's set.
	Assignment map[string]int `json:"assignment"`
	Baselines  Baselines      `json:"baselines"`
	// Ceiling is the coverage if each content had a set of its own.
	Ceiling float64 `json:"ceiling"`
	// Contents has the coverage of each that has any demand.
	Contents map[string]float64 `json:"contents"`
	Notes    []string           `json:"notes"`

	options Options
	input   *Input
	problem *problem
	layout  layout
}

// Baselines are the coverages that simpler algorithms reach.
type Baselines struct {
	Greedy float64 `json:"greedy"`
	// Genetic is Kato and Kamiyama's.
	Genetic float64 `json:"genetic"`
}

// Make returns a plan that is no worse than either baseline. It depends on the seed, and not on
// the machine's speed or the order of the rows.
func Make(ctx context.Context, in *Input, o Options) (*Plan, error) {
	p, notes := in.problem()
	switch {
	case o.Size > len(in.servers):
		return nil, fmt.Errorf("a set of %d takes more than the %d servers that there are; lower --size", o.Size, len(in.servers))
	case p.counted == 0:
		return nil, errors.New("every share is 0, so there is no demand to plan for")
	}
	greedy, genetic := p.greedy(nil, o.Sets, o.Size), p.genetic(ctx, o.Sets, o.Size, o.random(1))
	l := p.greedy(p.search(ctx, []layout{greedy, genetic}, o.Size, p.steps(), o.random(2)), o.Sets, o.Size)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}

	sets := p.staff(l, o.Size)
	assigned, amounts := p.assign(p.places(sets))
	plan := &Plan{
		Coverage: p.coverage(p.value(p.places(sets))), Ceiling: p.coverage(p.ceiling(o.Size)),
		Baselines:  Baselines{p.coverage(p.value(greedy)), p.coverage(p.value(genetic))},
		Assignment: map[string]int{}, Contents: map[string]float64{}, Notes: append(append([]string{}, in.Notes...), notes...),
		options: o, input: in, problem: p, layout: l,
	}
	for _, set := range sets {
		names := make([]string, len(set))
		for i, s := range set {
			names[i] = in.servers[s].name
		}
		plan.Sets = append(plan.Sets, names)
	}
	for c, name := range p.names {
		plan.Assignment[name] = assigned[c]
		if regions, _ := top(in.demand[name]); len(regions) > 0 {
			plan.Contents[name] = round(float64(amounts[c]) / whole)
		}
	}
	return plan, nil
}

func (o Options) random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(o.Seed, stream)) }

// steps is the effort for one plan.
func (p *problem) steps() int { return min(max(4000*len(p.names), 400_000), 20_000_000) }

func (p *problem) coverage(value int64) float64 {
	return round(float64(value) / whole / float64(p.counted))
}

// round drops what the weights have lost, so that all of the demand is 1.
func round(share float64) float64 { return math.Round(share*1e10) / 1e10 }

// staff turns places into servers. Among those of one place, and to fill a set for which there are
// too few places, it takes the one that is in the fewest sets.
func (p *problem) staff(l layout, size int) (sets [][]int) {
	load := make([]int, len(p.placeOf))
	for _, places := range l {
		var set []int
		for i := range size {
			var fit []int
			for server, place := range p.placeOf {
				if i < len(places) && place == places[i] || i >= len(places) && !slices.Contains(set, server) {
					fit = append(fit, server)
				}
			}
			server := slices.MinFunc(fit, func(a, b int) int { return cmp.Compare(load[a], load[b]) })
			set = append(set, server)
			load[server]++
		}
		slices.Sort(set)
		sets = append(sets, set)
	}
	return sets
}
