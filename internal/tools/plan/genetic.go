package plan

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
)

// Kato and Kamiyama give the first two. They name the others, and no values for them.
const (
	population  = 300
	generations = 10
	survivors   = 60
	// Each rank wins a tournament rankDecay times as often as the one above.
	rankDecay = 0.6
	entrants  = 8
	// mutation is the chance that an offspring has a set drawn anew.
	mutation = 0.1
)

// A gene is sets of servers.
type gene struct {
	sets    [][]int
	fitness int64
}

// genetic is the algorithm of Kato and Kamiyama.
func (p *problem) genetic(ctx context.Context, sets, size int, random *rand.Rand) layout {
	servers := random.Perm(len(p.placeOf))
	newSet := func() []int {
		for i := range size {
			j := i + random.IntN(len(servers)-i)
			servers[i], servers[j] = servers[j], servers[i]
		}
		return slices.Clone(servers[:size])
	}
	genes := make([]gene, 0, population)
	born := func(sets [][]int) { genes = append(genes, gene{sets, p.value(p.places(sets))}) }
	rank := func() { slices.SortStableFunc(genes, func(a, b gene) int { return cmp.Compare(b.fitness, a.fitness) }) }
	for range population {
		child := make([][]int, sets)
		for s := range child {
			child[s] = newSet()
		}
		born(child)
	}

	for generation := 0; generation < generations && ctx.Err() == nil; generation++ {
		rank()
		parents := make([]gene, survivors)
		for i := range parents {
			parents[i] = genes[tournament(random)]
		}
		for genes = append(genes[:0], parents...); len(genes) < population; {
			child := cross(parents[random.IntN(survivors)].sets, parents[random.IntN(survivors)].sets, random)
			if random.Float64() < mutation {
				child[random.IntN(sets)] = newSet()
			}
			born(child)
		}
	}
	rank()
	return p.places(genes[0].sets)
}

// tournament returns the rank of a winner.
func tournament(random *rand.Rand) int {
	var ranks [entrants]int
	for i := range ranks {
		ranks[i] = random.IntN(population)
	}
	slices.Sort(ranks[:])
	for i := 0; ; i++ {
		if random.Float64() >= rankDecay {
			return ranks[i%entrants]
		}
	}
}

// cross takes each server from either parent, but none twice.
func cross(a, b [][]int, random *rand.Rand) [][]int {
	child := make([][]int, len(a))
	for s := range child {
		child[s] = slices.Clone(a[s])
		for i, server := range b[s] {
			if random.IntN(2) == 0 && !slices.Contains(child[s], server) {
				child[s][i] = server
			}
		}
	}
	return child
}

func (p *problem) places(sets [][]int) layout {
	l := make(layout, len(sets))
	for s, set := range sets {
		l[s] = make([]int, len(set))
		for i, server := range set {
			l[s][i] = p.placeOf[server]
		}
	}
	return l
}
