package plan

import (
	"context"
	_ "embed" // for the template
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/crowdcache/crowdcache/internal/admin/chart"
)

//go:embed report.html
var reportTemplate string

// enough is how little coverage must be left to gain for more to have stopped paying.
const enough = 0.01

// A Sweep has the coverage for other numbers and sizes of sets.
type Sweep struct {
	Sets, Sizes []int
	Coverage    map[[2]int]float64 // by the number and the size
	Baselines   map[[2]int]Baselines
}

// Sweep plans again, with less effort, for up to twice the sets and their size. Each plan starts
// from its smaller neighbours, so that the coverage rises along both axes.
func (plan *Plan) Sweep(ctx context.Context) (*Sweep, error) {
	p, o := plan.problem, plan.options
	s := &Sweep{
		Sets: marks(o.Sets, len(p.names)), Sizes: marks(o.Size, len(p.placeOf)),
		Coverage: map[[2]int]float64{}, Baselines: map[[2]int]Baselines{},
	}
	var mu sync.Mutex
	layouts := map[[2]int]layout{}
	// The cells of one diagonal depend only on the one before.
	for diagonal := range len(s.Sets) + len(s.Sizes) - 1 {
		var cells sync.WaitGroup
		before := maps.Clone(layouts)
		for i := max(diagonal-len(s.Sizes)+1, 0); i <= min(diagonal, len(s.Sets)-1); i++ {
			cells.Go(func() {
				j := diagonal - i
				sets, size := s.Sets[i], s.Sizes[j]
				l, baselines := plan.layout, plan.Baselines
				if sets != o.Sets || size != o.Size {
					l, baselines = plan.replan(ctx, sets, size, before[[2]int{i - 1, j}], before[[2]int{i, j - 1}])
				}
				mu.Lock()
				defer mu.Unlock()
				layouts[[2]int{i, j}], s.Coverage[[2]int{sets, size}], s.Baselines[[2]int{sets, size}] = l, p.coverage(p.value(l)), baselines
			})
		}
		cells.Wait()
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	return s, nil
}

// replan runs the baselines only in the plan's own row and column, which are charted.
func (plan *Plan) replan(ctx context.Context, sets, size int, smaller ...layout) (layout, Baselines) {
	p, o := plan.problem, plan.options
	seeds, baselines := []layout{p.greedy(nil, sets, size)}, Baselines{}
	if sets == o.Sets || size == o.Size {
		seeds = append(seeds, p.genetic(ctx, sets, size, o.random(1)))
		baselines = Baselines{p.coverage(p.value(seeds[0])), p.coverage(p.value(seeds[1]))}
	}
	for _, l := range smaller {
		seeds = append(seeds, p.greedy(l, sets, size))
	}
	return p.search(ctx, seeds, size, p.steps()/10, o.random(2)), baselines
}

// marks returns 1, a chosen number, and round numbers up to twice that or a limit.
func marks(chosen, limit int) []int {
	most := max(min(max(2*chosen, 10), limit), chosen)
	step := 1
	for i := 0; most/step > 12; i++ {
		step = step * []int{4, 5, 4}[i%3] / 2 // 2, 5, 10, 20...
	}
	marks := []int{1, chosen}
	for n := step; n <= most; n += step {
		marks = append(marks, n)
	}
	slices.Sort(marks)
	return slices.Compact(marks)
}

// Enough returns the least number of sets of a size, and the least size of so many sets, beyond
// which under a point of coverage is to be had within the sweep.
func (s *Sweep) Enough(sets, size int) (enoughSets, enoughSize int) {
	first := func(marks []int, coverage func(int) float64) int {
		return marks[slices.IndexFunc(marks, func(n int) bool { return coverage(n) > coverage(marks[len(marks)-1])-enough })]
	}
	return first(s.Sets, func(n int) float64 { return s.Coverage[[2]int{n, size}] }), first(s.Sizes, func(k int) float64 { return s.Coverage[[2]int{sets, k}] })
}

// A Set is one row of a plan for people.
type Set struct{ Servers, Contents []string }

// BySet returns each set with its contents.
func (plan *Plan) BySet() []Set {
	sets := make([]Set, len(plan.Sets))
	for i, servers := range plan.Sets {
		sets[i].Servers = servers
	}
	for _, name := range plan.problem.names {
		set := &sets[plan.Assignment[name]]
		set.Contents = append(set.Contents, name)
	}
	return sets
}

// Summary returns the figures in a sentence or two.
func (plan *Plan) Summary() string {
	return fmt.Sprintf("Coverage is %.1f%% with N = %d sets of k = %d servers. Greedy reaches %.1f%%, and Kato and Kamiyama's genetic algorithm %.1f%%. A set for each content would reach %.1f%%.",
		100*plan.Coverage, plan.options.Sets, plan.options.Size, 100*plan.Baselines.Greedy, 100*plan.Baselines.Genetic, 100*plan.Ceiling)
}

// WriteReport writes one page that needs nothing else to show.
func (plan *Plan) WriteReport(w io.Writer, s *Sweep) error {
	page, err := chart.Page(reportTemplate)
	if err != nil {
		return err
	}
	o := plan.options
	against := func(title, unit string, marks []int, cell func(int) [2]int) *chart.Chart[int] {
		c := &chart.Chart[int]{Title: title, Unit: "%", XUnit: unit, Lines: []chart.Line[int]{
			{Name: "genetic", Class: "worst", Value: func(n int) float64 { return 100 * s.Baselines[cell(n)].Genetic }},
			{Name: "greedy", Class: "second", Value: func(n int) float64 { return 100 * s.Baselines[cell(n)].Greedy }},
			{Name: "crowdcache", Class: "main", Value: func(n int) float64 { return 100 * s.Coverage[cell(n)] }},
		}}
		c.Plot(marks, func(n int) float64 { return float64(n) })
		return c
	}
	type cell struct {
		Text   string
		Chosen bool
	}
	grid := make([][]cell, len(s.Sizes))
	for j, size := range s.Sizes {
		for _, sets := range s.Sets {
			grid[j] = append(grid[j], cell{fmt.Sprintf("%.1f", 100*s.Coverage[[2]int{sets, size}]), sets == o.Sets && size == o.Size})
		}
	}
	sets, size := s.Enough(o.Sets, o.Size)
	return page.Execute(w, map[string]any{
		"Plan": plan, "Sweep": s, "Grid": grid,
		"Advice": advice("N", sets, s.Sets, len(plan.problem.names), fmt.Sprint("k = ", o.Size)) + " " + advice("k", size, s.Sizes, len(plan.problem.placeOf), fmt.Sprint("N = ", o.Sets)),
		"Charts": []*chart.Chart[int]{
			against(fmt.Sprint("Coverage against N, with k = ", o.Size), "sets", s.Sets, func(n int) [2]int { return [2]int{n, o.Size} }),
			against(fmt.Sprint("Coverage against k, with N = ", o.Sets), "servers in a set", s.Sizes, func(k int) [2]int { return [2]int{o.Sets, k} }),
		},
	})
}

func advice(name string, enough int, marks []int, limit int, given string) string {
	if last := marks[len(marks)-1]; enough < last {
		return fmt.Sprintf("With %s, going from %s = %d to %d adds under a point.", given, name, enough, last)
	} else if last >= limit {
		return fmt.Sprintf("With %s, there is nothing to gain beyond %s = %d.", given, name, enough)
	}
	return fmt.Sprintf("With %s, coverage has not levelled off before %s = %d.", given, name, enough)
}
