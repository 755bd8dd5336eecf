package plan

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

// madeUp returns files in the shape of the paper's, whose own data is not published. Of 60 regions,
// whose weights fall as 1/rank, the six largest have 8 areas each. There are 500 servers, by the
// same weights. A content has a home region and seven others, each with about half the share of the last.
func madeUp(contents int) (demand, servers, areas string) {
	const regions, large, parts = 60, 6, 8
	random := rand.New(rand.NewPCG(1, 1))
	region := func() int { return int(math.Pow(regions+1, random.Float64())) - 1 }
	var d, s, a strings.Builder
	a.WriteString("region,area,population\n")
	for i := range large * parts {
		fmt.Fprintf(&a, "r%d,a%d,%d\n", i/parts, i%parts, 1+random.IntN(100))
	}
	s.WriteString("server,region,area\n")
	for i := range 500 {
		r, area := region(), ""
		if r < large {
			area = fmt.Sprint("a", random.IntN(parts))
		}
		fmt.Fprintf(&s, "s%d,r%d,%s\n", i, r, area)
	}
	d.WriteString("content,region,share\n")
	for c := range contents {
		for seen, share := map[int]bool{}, 1e6; len(seen) < 8; {
			if r := region(); !seen[r] {
				fmt.Fprintf(&d, "c%d,r%d,%.0f\n", c, r, share)
				seen[r], share = true, share*(0.2+0.6*random.Float64())
			}
		}
	}
	return d.String(), s.String(), a.String()
}

func BenchmarkPlan(b *testing.B) {
	for _, c := range [][3]int{{111, 40, 30}, {111, 40, 5}, {111, 10, 15}, {1110, 40, 30}, {1110, 40, 5}} {
		b.Run(fmt.Sprintf("contents=%d/N=%d/k=%d", c[0], c[1], c[2]), func(b *testing.B) {
			demand, servers, areas := madeUp(c[0])
			for b.Loop() {
				plan := planOf(b, Options{c[1], c[2], 1}, demand, servers, areas)
				b.ReportMetric(plan.Coverage, "coverage")
				b.ReportMetric(plan.Baselines.Greedy, "greedy")
				b.ReportMetric(plan.Baselines.Genetic, "genetic")
			}
		})
	}
}

// BenchmarkLevelling prints the coverage along the axes of the paper's figure.
func BenchmarkLevelling(b *testing.B) {
	demand, servers, areas := madeUp(111)
	for b.Loop() {
		for _, size := range []int{5, 10, 15, 20, 25, 30, 35} {
			fmt.Printf("k = %2d:", size)
			for _, sets := range []int{5, 10, 20, 30, 40} {
				plan := planOf(b, Options{sets, size, 1}, demand, servers, areas)
				fmt.Printf("  N = %d: %.1f (greedy %.1f, genetic %.1f)", sets, 100*plan.Coverage, 100*plan.Baselines.Greedy, 100*plan.Baselines.Genetic)
			}
			fmt.Println()
		}
	}
}
