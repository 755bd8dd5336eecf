package plan

import "slices"

// greedy fills a layout up to so many sets of a size. Each time it adds the place that raises the
// coverage most, or while none does, the one most wanted by the contents that are worst off.
func (p *problem) greedy(start layout, sets, size int) layout {
	l := make(layout, sets)
	for s := range start {
		l[s] = slices.Clone(start[s])
	}
	_, best := p.assign(l)
	here := make([]int64, len(p.names))
	for s := range l {
		for p.covered(l[s], here); len(l[s]) < min(size, len(p.wanting)); {
			chosen, most, keenest := -1, int64(-1), int64(0)
			for place, wanting := range p.wanting {
				if slices.Contains(l[s], place) {
					continue
				}
				var gain, want int64
				for _, w := range wanting {
					gain += max(here[w.index]+w.amount-best[w.index], 0)
					want += (w.amount >> 20) * ((whole - best[w.index]) >> 20)
				}
				if gain > most || gain == most && want > keenest {
					chosen, most, keenest = place, gain, want
				}
			}
			l[s] = append(l[s], chosen)
			for _, w := range p.wanting[chosen] {
				here[w.index] += w.amount
				best[w.index] = max(best[w.index], here[w.index])
			}
		}
	}
	return l
}
