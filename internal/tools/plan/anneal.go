package plan

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
)

// Once it is settled which contents share a set, its best places are plain: those that they want
// most. So the search is over that grouping alone, by simulated annealing, and every step has
// the best sets for its groups.

// The temperature falls from hot to cold, as shares of a content's weight.
const hot, cold = 0.1, 0.002

// A group is the contents that share a set.
type group struct {
	size int
	// ranked has the places that they want, the most wanted first, and rank each place's index in that.
	ranked []weight
	rank   []int
	// value is the weight of the first size places.
	value int64
}

// at returns the weight at a rank.
func (g *group) at(rank int) int64 {
	if rank >= len(g.ranked) {
		return 0
	}
	return g.ranked[rank].amount
}

// weigh returns the weight of a place.
func (g *group) weigh(place int) int64 {
	if i := g.rank[place]; i < len(g.ranked) && g.ranked[i].index == place {
		return g.ranked[i].amount
	}
	return 0
}

// change adds an amount to a place's weight, and keeps the order.
func (g *group) change(place int, amount int64) {
	i := g.rank[place]
	if g.weigh(place) == 0 {
		i, g.ranked = len(g.ranked), append(g.ranked, weight{index: place})
	}
	w := weight{place, g.ranked[i].amount + amount}
	if i < g.size {
		g.value += amount
	}
	// shift moves a neighbour into the gap.
	shift := func(from int) {
		other := g.ranked[from]
		if i < g.size && from >= g.size {
			g.value += other.amount - w.amount
		} else if i >= g.size && from < g.size {
			g.value += w.amount - other.amount
		}
		g.ranked[i], g.rank[other.index], i = other, i, from
	}
	for i > 0 && g.ranked[i-1].amount < w.amount {
		shift(i - 1)
	}
	for i+1 < len(g.ranked) && g.ranked[i+1].amount > w.amount {
		shift(i + 1)
	}
	g.ranked[i], g.rank[place] = w, i
	if w.amount == 0 {
		g.ranked = g.ranked[:i]
	}
}

// A grouping has each content in a group.
type grouping struct {
	*problem
	groups []group
	of     []int // by content
	total  int64
}

func (p *problem) group(of []int, sets, size int) *grouping {
	g := &grouping{problem: p, groups: make([]group, sets), of: slices.Clone(of)}
	for s := range g.groups {
		g.groups[s] = group{size: size, rank: make([]int, len(p.wanting))}
	}
	for c, s := range of {
		g.count(c, s, 1)
	}
	return g
}

// count adds a content to a group, or with a sign of -1 takes it out.
func (g *grouping) count(content, set int, sign int64) {
	group := &g.groups[set]
	g.total -= group.value
	for _, w := range g.audiences[content] {
		group.change(w.index, sign*w.amount)
	}
	g.total += group.value
}

// hope returns the most that a move can gain. It spares most moves from being tried.
func (g *grouping) hope(content, to int) (gain int64) {
	left, joined := &g.groups[g.of[content]], &g.groups[to]
	bestOutside, worstInside := left.at(left.size), joined.at(joined.size-1)
	for _, w := range g.audiences[content] {
		gain -= min(max(left.weigh(w.index)-bestOutside, 0), w.amount)
		gain += min(max(joined.weigh(w.index)+w.amount-worstInside, 0), w.amount)
	}
	return gain
}

func (g *grouping) move(content, to int) {
	g.count(content, g.of[content], -1)
	g.count(content, to, 1)
	g.of[content] = to
}

func (g *grouping) layout() layout {
	l := make(layout, len(g.groups))
	for s, group := range g.groups {
		for _, w := range group.ranked[:min(len(group.ranked), group.size)] {
			l[s] = append(l[s], w.index)
		}
	}
	return l
}

// anneal returns a layout that is no worse than start. It gives up early if ctx is done.
func (p *problem) anneal(ctx context.Context, start layout, size, steps int, heat float64, random *rand.Rand) layout {
	best, _ := p.assign(start)
	g, ceiling := p.group(best, len(start), size), p.ceiling(size)
	most, temperature, cooling := g.total, heat*whole, math.Pow(cold/heat, 1/float64(steps))
	for step := 0; step < steps && most < ceiling && len(start) > 1 && (step%1024 > 0 || ctx.Err() == nil); step++ {
		temperature *= cooling
		c, to := g.propose(random)
		from, least := g.of[c], g.total-int64(temperature*random.ExpFloat64())
		if to == from || g.total+g.hope(c, to) < least {
			continue
		}
		g.move(c, to)
		if g.total < least {
			g.move(c, from)
		} else if g.total > most {
			most = g.total
			copy(best, g.of)
		}
	}
	return p.group(best, len(start), size).layout()
}

// propose picks a content, and mostly the group of another that shares a place with it.
func (g *grouping) propose(random *rand.Rand) (content, to int) {
	content = random.IntN(len(g.of))
	audience := g.audiences[content]
	if len(audience) == 0 || random.IntN(4) == 0 {
		return content, random.IntN(len(g.groups))
	}
	alike := g.wanting[audience[random.IntN(len(audience))].index]
	return content, g.of[alike[random.IntN(len(alike))].index]
}

// search improves on the best of some layouts. It spends about so many steps, in one slow
// cooling if the problem is large, and otherwise in several from other heats.
func (p *problem) search(ctx context.Context, seeds []layout, size, steps int, random *rand.Rand) layout {
	const stepsPerContent = 4000
	best := slices.MaxFunc(seeds, func(a, b layout) int { return cmp.Compare(p.value(a), p.value(b)) })
	rounds := min(max(steps/(stepsPerContent*len(p.names)), 1), 16)
	for round := range rounds {
		best = p.anneal(ctx, best, size, steps/rounds, hot*float64(int(1)<<(round%4)), random)
	}
	return best
}
