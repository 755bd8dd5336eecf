package plan

import (
	"cmp"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"
)

const (
	// topRegions is how many of a content's regions count.
	topRegions = 5
	// whole is the weight of a content. Weights are integers, so that sums are exact in any order.
	whole = 1 << 40
)

// A problem has the input as numbers. Two servers in one place cover the same, so a set is
// sought among the places that have a server.
type problem struct {
	names     []string
	audiences [][]weight // by content: its top regions' places
	// wanting has the same weights by place, with the content as their index.
	wanting [][]weight
	placeOf []int // by server
	// counted is how many contents have any demand.
	counted int
}

type weight struct {
	index  int
	amount int64
}

// A layout is some sets, each a list of places.
type layout [][]int

// problem also returns notes on demand that no plan can cover.
func (in *Input) problem() (p *problem, notes []string) {
	p = &problem{names: in.contents()}
	index := map[place]int{}
	for _, s := range in.servers {
		if _, seen := index[s.place]; !seen {
			index[s.place] = len(index)
		}
		p.placeOf = append(p.placeOf, index[s.place])
	}
	p.audiences, p.wanting = make([][]weight, len(p.names)), make([][]weight, len(index))

	var idle []string
	unserved := map[string]int64{}
	for c, name := range p.names {
		top, total := top(in.demand[name])
		if len(top) == 0 {
			idle = append(idle, name)
		}
		for _, region := range top {
			areas, served := in.areas[region], false
			if areas == nil {
				areas = []area{{share: big.NewRat(1, 1)}}
			}
			share := new(big.Rat).Quo(in.demand[name][region], total)
			for _, a := range areas {
				if i, ok := index[place{region, a.name}]; ok {
					served = true
					if amount := weigh(new(big.Rat).Mul(share, a.share)); amount > 0 {
						p.audiences[c], p.wanting[i] = append(p.audiences[c], weight{i, amount}), append(p.wanting[i], weight{c, amount})
					}
				}
			}
			if !served {
				unserved[in.regions[region]] += weigh(share)
			}
		}
	}
	p.counted = len(p.names) - len(idle)
	if len(idle) > 0 {
		notes = append(notes, "Left out of the mean, as they have no demand: "+some(idle)+".")
	}
	if len(unserved) > 0 {
		notes = append(notes, "No server is in "+some(slices.SortedFunc(maps.Keys(unserved), func(a, b string) int {
			return cmp.Or(cmp.Compare(unserved[b], unserved[a]), strings.Compare(a, b))
		}))+". If one is, spell its region alike in both files.")
	}
	return p, notes
}

// top returns the regions that count, and their demand. Of two with the same, the first by name does.
func top(demand map[string]*big.Rat) (regions []string, total *big.Rat) {
	regions = slices.SortedFunc(maps.Keys(demand), func(a, b string) int { return cmp.Or(demand[b].Cmp(demand[a]), strings.Compare(a, b)) })
	regions = slices.DeleteFunc(regions[:min(len(regions), topRegions)], func(region string) bool { return demand[region].Sign() == 0 })
	total = new(big.Rat)
	for _, region := range regions {
		total.Add(total, demand[region])
	}
	return regions, total
}

func weigh(share *big.Rat) int64 {
	scaled := new(big.Int).Mul(share.Num(), big.NewInt(whole))
	return scaled.Quo(scaled, share.Denom()).Int64()
}

// some names the first few.
func some(names []string) string {
	const few = 5
	var quoted []string
	for _, name := range names[:min(len(names), few)] {
		quoted = append(quoted, strconv.Quote(name))
	}
	if len(names) > few {
		return strings.Join(quoted, ", ") + " and " + strconv.Itoa(len(names)-few) + " more"
	}
	return strings.Join(quoted, ", ")
}

// covered returns what a set covers of each content, in the slice given. A place may be in it twice.
func (p *problem) covered(set []int, of []int64) []int64 {
	clear(of)
	for i, place := range set {
		if !slices.Contains(set[:i], place) {
			for _, w := range p.wanting[place] {
				of[w.index] += w.amount
			}
		}
	}
	return of
}

// assign gives each content the first of the sets that cover most of it, and returns how much that is.
func (p *problem) assign(l layout) (sets []int, amounts []int64) {
	sets, amounts = make([]int, len(p.names)), make([]int64, len(p.names))
	scratch := make([]int64, len(p.names))
	for s, set := range l {
		for c, amount := range p.covered(set, scratch) {
			if amount > amounts[c] {
				sets[c], amounts[c] = s, amount
			}
		}
	}
	return sets, amounts
}

func (p *problem) value(l layout) (total int64) {
	_, amounts := p.assign(l)
	for _, amount := range amounts {
		total += amount
	}
	return total
}

// ceiling is the value of giving each content a set of its own.
func (p *problem) ceiling(size int) (total int64) {
	for _, audience := range p.audiences {
		heaviest := slices.SortedFunc(slices.Values(audience), func(a, b weight) int { return cmp.Compare(b.amount, a.amount) })
		for _, w := range heaviest[:min(len(heaviest), size)] {
			total += w.amount
		}
	}
	return total
}
