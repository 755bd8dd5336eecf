package plan

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func read(demand, servers string, areas ...string) (*Input, error) {
	var third *File
	if len(areas) > 0 {
		third = &File{"areas.csv", []byte(areas[0])}
	}
	return Read([]File{{"demand.csv", []byte(demand)}}, File{"servers.csv", []byte(servers)}, third)
}

func planOf(t testing.TB, o Options, demand, servers string, areas ...string) *Plan {
	t.Helper()
	in, err := read(demand, servers, areas...)
	swarmtest.Must(t, err)
	plan, err := Make(t.Context(), in, o)
	swarmtest.Must(t, err)
	return plan
}

// A small instance has a judge of its own, which shares no code with the planner.
type small struct {
	shares  [][]float64 // by content and region
	regions []int       // by server
}

func newSmall(random *rand.Rand) (s small, demand, servers string) {
	regions := 5 + random.IntN(6)
	demand, servers = "content,region,share\n", "server,region\n"
	for c := range 3 + random.IntN(25) {
		s.shares = append(s.shares, make([]float64, regions))
		for i, r := range random.Perm(regions)[:1+random.IntN(min(regions, 7))] {
			s.shares[c][r] = float64(10*random.IntN(1+random.IntN(1000)) + i + 1) // No two are equal.
			demand += fmt.Sprintf("c%d,r%d,%.0f\n", c, r, s.shares[c][r])
		}
	}
	for i := range 5 + random.IntN(5) {
		s.regions = append(s.regions, random.IntN(regions))
		servers += fmt.Sprintf("s%d,r%d\n", i, s.regions[i])
	}
	return s, demand, servers
}

// covers takes a set as a mask of servers.
func (s small) covers(set uint, content int) float64 {
	ranked := slices.Sorted(slices.Values(s.shares[content]))
	var covered, total float64
	for r, share := range s.shares[content] {
		if share < ranked[len(ranked)-5] {
			continue
		}
		total += share
		for server, region := range s.regions {
			if set>>server&1 == 1 && region == r {
				covered += share
				break
			}
		}
	}
	return covered / total
}

func (s small) exhaust(sets, size int) float64 {
	var options [][]float64
	for set := range uint(1) << len(s.regions) {
		if bits.OnesCount(set) == size {
			options = append(options, nil)
			for c := range s.shares {
				options[len(options)-1] = append(options[len(options)-1], s.covers(set, c))
			}
		}
	}
	var try func(from, left int, best []float64) float64
	try = func(from, left int, best []float64) (most float64) {
		next := make([]float64, len(best))
		for i := from; i < len(options); i++ {
			var sum float64
			for c := range best {
				next[c] = max(best[c], options[i][c])
				sum += next[c]
			}
			most = max(most, sum)
			if left > 1 {
				most = max(most, try(i+1, left-1, next))
			}
		}
		return most
	}
	return try(0, sets, make([]float64, len(s.shares))) / float64(len(s.shares))
}

// beside plans some small instances, and returns the worst of their coverages over the best possible.
func beside(t testing.TB, instances int) (worst float64) {
	random, worst := rand.New(rand.NewPCG(1, 2)), 1.0
	for i := range instances {
		s, demand, servers := newSmall(random)
		o := Options{1 + random.IntN(3), 1 + random.IntN(4), uint64(i)}
		plan := planOf(t, o, demand, servers)
		var judged float64
		for c := range s.shares {
			var set uint
			for _, name := range plan.Sets[plan.Assignment[fmt.Sprint("c", c)]] {
				set |= 1 << (name[1] - '0')
			}
			judged += s.covers(set, c) / float64(len(s.shares))
			if bits.OnesCount(set) != o.Size || len(plan.Sets) != o.Sets {
				t.Fatalf("instance %d, %+v: the sets are %v", i, o, plan.Sets)
			}
		}
		best := s.exhaust(o.Sets, o.Size)
		if math.Abs(judged-plan.Coverage) > 1e-9 || judged < 0.99*best || plan.Coverage < max(plan.Baselines.Greedy, plan.Baselines.Genetic) || best > plan.Ceiling+1e-9 {
			t.Errorf("instance %d, %+v: %v by the judge and %v at best; got %+v", i, o, judged, best, plan)
		}
		worst = min(worst, judged/best)
	}
	return worst
}

func TestSmallPlansAreWithinAPercentOfExhaustiveSearch(t *testing.T) { beside(t, 12) }

func BenchmarkBesideExhaustiveSearch(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(beside(b, 500), "worst/best")
	}
}

func TestTheSeedAloneDecidesThePlan(t *testing.T) {
	demand, servers, areas := madeUp(20)
	o := Options{4, 5, 7}
	want := planOf(t, o, demand, servers, areas)
	shuffle := func(file string) string {
		lines := strings.SplitAfter(file, "\n")
		rand.Shuffle(len(lines)-1, func(i, j int) { lines[1+i], lines[1+j] = lines[1+j], lines[1+i] })
		return strings.Join(lines, "")
	}
	if got := planOf(t, o, shuffle(demand), shuffle(servers), shuffle(areas)); !same(got, want) {
		t.Errorf("got %v, want %v", got.Sets, want.Sets)
	}
	if want.Coverage <= want.Baselines.Greedy || want.Coverage <= want.Baselines.Genetic {
		t.Error(want.Summary())
	}
}

func same(a, b *Plan) bool {
	return a.Coverage == b.Coverage && a.Baselines == b.Baselines && reflect.DeepEqual(a.Sets, b.Sets) && reflect.DeepEqual(a.Assignment, b.Assignment)
}

func TestTheGeneticAlgorithmImprovesOnItsFirstGeneration(t *testing.T) {
	in, err := read(madeUp(20))
	swarmtest.Must(t, err)
	p, _ := in.problem()
	stopped, stop := context.WithCancel(t.Context())
	stop()
	if first, last := p.value(p.genetic(stopped, 4, 5, Options{}.random(1))), p.value(p.genetic(t.Context(), 4, 5, Options{}.random(1))); last <= first {
		t.Errorf("from %d to %d", first, last)
	}
	if _, err := Make(stopped, in, Options{Sets: 4, Size: 5}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestAServerCoversOnlyItsOwnArea(t *testing.T) {
	const (
		demand  = "content,region,share\na,US,80\na,FR,20\nidle,US,0\n"
		servers = "server,region,lat,lon,area\nsfo,US,37.6,-122.4\nbos,US,,,East\nnyc,US,40.7,-74\npar,FR\n"
		areas   = "region,area,population,lat,lon\nUS,west,100,38,-120\nUS,east,250,40,-76\nUS,Aleutians,50,52,179\n"
	)
	for size, want := range map[int]float64{1: 0.5, 2: 0.7, 3: 0.9, 4: 0.9} {
		if plan := planOf(t, Options{1, size, 1}, demand, servers, areas); plan.Coverage != want || len(plan.Notes) != 1 {
			t.Errorf("%d servers: got %+v", size, plan)
		}
	}
}

func TestARegionThatOneFileSpellsDifferentlyIsNamed(t *testing.T) {
	plan := planOf(t, Options{1, 1, 1}, "content,region,share\na,US,1\n", "server,region\nnyc,US\nsfo,U.S.\n", "region,area,population\nUSA,east,6\n")
	if len(plan.Notes) != 2 || !strings.Contains(plan.Notes[0], `"USA"`) || !strings.Contains(plan.Notes[1], `"U.S."`) {
		t.Error(plan.Notes)
	}
}

func TestTheReportChartsASweepAndKeepsNamesAsText(t *testing.T) {
	const name = "<script>alert(1)</script>"
	plan := planOf(t, Options{1, 1, 1}, "content,region,share\n"+name+",a,1\ny,b,1\ny,"+name+"x,1\nz,a,1\n", "server,region\n"+name+",a\ns,b\nt,b\n")
	sweep, err := plan.Sweep(t.Context())
	swarmtest.Must(t, err)
	if sets, size := sweep.Enough(1, 1); sets != 2 || size != 2 || sweep.Coverage[[2]int{3, 3}] != round(2.5/3) {
		t.Errorf("enough are %d and %d, in %v", sets, size, sweep)
	}
	var page bytes.Buffer
	swarmtest.Must(t, plan.WriteReport(&page, sweep))
	if html := page.String(); strings.Contains(html, "<script") || strings.Count(html, "&lt;script") != 3 || strings.Count(html, "<svg") != 2 || strings.Contains(html, "NaN") {
		t.Error(html)
	}
}

func TestTheSiteFileGetsEachRoutesNodesAndIsOtherwiseUntouched(t *testing.T) {
	const file = `{"site": "a", "nodes": ["https://old.test"], "routes": [
	{"match": "https://a.test/fr/*", "maxAge": 1e1},
	{
		"match": "https://a.test/jp/*"
	},
	{"nodes": [ "https://old.test" ], "match": "https://a.test/us/*"},
	{"match": "https://a.test/*"}]}`
	in, err := read("content,region,share\nhttps://a.test/fr/*,fr,1\nhttps://a.test/jp/1,jp,2\nhttps://a.test/jp/2,jp,2\nhttps://a.test/jp/2,fr,3\nhttps://a.test/us/*,us,1\nlogo,us,9\n",
		"server,region,url\npar,fr,https://fr.test\ntyo,jp,https://jp.test\nnyc,us,https://us.test\n")
	swarmtest.Must(t, err)
	swarmtest.Must(t, in.ByRoute(swarmtest.Site(t, file), func(string) error { return nil }))
	plan, err := Make(t.Context(), in, Options{3, 1, 1})
	swarmtest.Must(t, err)
	want := strings.NewReplacer(`fr/*",`, `fr/*", "nodes": ["https://fr.test"],`, `jp/*"`, "jp/*\",\n\t\t"+`"nodes": ["https://jp.test"]`,
		`[ "https://old.test" ]`, `["https://us.test"]`).Replace(file)
	if got := string(plan.FillIn([]byte(file))); got != want || !strings.Contains(plan.Notes[0], `"logo"`) {
		t.Errorf("got %s, with %v", got, plan.Notes)
	}
}
