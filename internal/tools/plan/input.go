package plan

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"strings"
)

// Input is what the files say. Regions and areas go by their folded names.
type Input struct {
	// Notes are for the user: what was read, and may not have been meant.
	Notes []string

	demand    map[string]map[string]*big.Rat // by content, and then region
	regions   map[string]string              // as first spelt
	spellings map[string]string              // of contents, likewise
	respelt   bool
	samples   map[string]sample // by content
	servers   []server
	areas     map[string][]area // by region
	// These have the regions of the areas file and the servers file, as first spelt there.
	splitRegions, serverRegions map[string]string
}

type server struct {
	name, url string
	place     place
	where     string // its file and line
}

// A place is a region, or one of its areas.
type place struct{ region, area string }

type area struct {
	name  string
	share *big.Rat // of its region's population
	at    *position
}

// Read reads any number of demand files, whose rows add up. areas may be nil.
func Read(demand []File, servers File, areas *File) (*Input, error) {
	in := &Input{
		demand: map[string]map[string]*big.Rat{}, regions: map[string]string{}, spellings: map[string]string{},
		samples: map[string]sample{}, areas: map[string][]area{},
		splitRegions: map[string]string{}, serverRegions: map[string]string{},
	}
	if areas != nil {
		if err := in.readAreas(*areas); err != nil {
			return nil, err
		}
	}
	for _, f := range demand {
		if err := in.readDemand(f); err != nil {
			return nil, err
		}
	}
	if err := in.readServers(servers); err != nil {
		return nil, err
	}
	in.noteStrays("The areas file splits %s, which no demand is from, so those rows count for nothing.", in.splitRegions)
	in.noteStrays("No demand is from %s, so the servers there cover nothing.", in.serverRegions)
	return in, nil
}

// noteStrays names those of a file's regions that the demand does not have, as they may be misspelt.
func (in *Input) noteStrays(format string, spellings map[string]string) {
	var strays []string
	for _, region := range slices.Sorted(maps.Keys(spellings)) {
		if in.regions[region] == "" {
			strays = append(strays, spellings[region])
		}
	}
	if len(strays) > 0 {
		in.notef(format+" If that is not so, spell the region alike in all the files.", some(strays))
	}
}

func (in *Input) notef(format string, args ...any) {
	in.Notes = append(in.Notes, fmt.Sprintf(format, args...))
}

func (in *Input) readDemand(f File) error {
	t, err := readTable(f, []string{"content", "region", "share"})
	if err != nil {
		return err
	}
	amounts, err := t.amounts("share")
	if err != nil {
		return err
	}
	lines, noted := map[[2]string]int{}, false
	for i, r := range t.rows {
		content, region := in.spelling(r.cells["content"]), fold(r.cells["region"])
		if isTotal(region) || isTotal(fold(content)) {
			return t.errorf(r.line, "this looks like a total, which would count twice; remove the row")
		}
		if line := lines[[2]string{content, region}]; line != 0 && !noted {
			in.notef("%s, line %d: line %d has the same content and region. Such rows are added up.", t.name, r.line, line)
			noted = true
		}
		lines[[2]string{content, region}], in.regions[region] = r.line, cmp.Or(in.regions[region], r.cells["region"])
		if err := in.add(content, region, amounts[i], sample{r.cells["share"], fmt.Sprintf("%s, line %d", t.name, r.line)}); err != nil {
			return err
		}
	}
	return nil
}

func isTotal(name string) bool {
	return slices.Contains([]string{"total", "totals", "subtotal", "grand total"}, name)
}

// spelling returns a content's name as it was first written. In a URL or a path, case counts.
func (in *Input) spelling(content string) string {
	if strings.Contains(content, "/") {
		return content
	}
	first := cmp.Or(in.spellings[fold(content)], content)
	in.spellings[fold(content)] = first
	if first != content && !in.respelt {
		in.notef("%q is taken for %q, as is any other content that differs only in case or spacing.", content, first)
		in.respelt = true
	}
	return first
}

// A sample is one of a content's shares as it was written, and where.
type sample struct{ text, where string }

// add refuses to mix percentages with other numbers, which may be percentages, shares or counts.
func (in *Input) add(content, region string, amount *big.Rat, s sample) error {
	if in.demand[content] == nil {
		in.demand[content] = map[string]*big.Rat{}
	}
	if first := cmp.Or(in.samples[content], s); amount.Sign() != 0 {
		in.samples[content] = first
		if strings.HasSuffix(s.text, "%") != strings.HasSuffix(first.text, "%") {
			return fmt.Errorf("%s: the share is %q, and one of the same content is %q (%s); give both a percent sign, or neither", s.where, s.text, first.text, first.where)
		}
	}
	in.demand[content][region] = new(big.Rat).Add(cmp.Or(in.demand[content][region], new(big.Rat)), amount)
	return nil
}

func (in *Input) readAreas(f File) error {
	t, err := readTable(f, []string{"region", "area", "population"}, "lat", "lon")
	if err != nil {
		return err
	}
	populations, err := t.amounts("population")
	if err != nil {
		return err
	}
	totals, lines := map[string]*big.Rat{}, map[place]int{}
	for i, r := range t.rows {
		p := place{fold(r.cells["region"]), fold(r.cells["area"])}
		if lines[p] != 0 {
			return t.errorf(r.line, "the area %q is also on line %d; keep one of the two", r.cells["area"], lines[p])
		} else if populations[i].Sign() == 0 {
			return t.errorf(r.line, "the population is 0; write the area's, or remove the row")
		}
		at, err := t.position(r)
		if err != nil {
			return err
		}
		in.splitRegions[p.region] = cmp.Or(in.splitRegions[p.region], r.cells["region"])
		in.areas[p.region] = append(in.areas[p.region], area{p.area, populations[i], at})
		lines[p], totals[p.region] = r.line, new(big.Rat).Add(cmp.Or(totals[p.region], new(big.Rat)), populations[i])
	}
	for region, areas := range in.areas {
		slices.SortFunc(areas, func(a, b area) int { return strings.Compare(a.name, b.name) })
		for _, a := range areas {
			a.share.Quo(a.share, totals[region])
		}
	}
	return nil
}

func (in *Input) readServers(f File) error {
	t, err := readTable(f, []string{"server", "region"}, "url", "lat", "lon", "area")
	if err != nil {
		return err
	}
	lines := map[string]int{}
	for _, r := range t.rows {
		s := server{r.cells["server"], r.cells["url"], place{region: fold(r.cells["region"])}, fmt.Sprintf("%s, line %d", t.name, r.line)}
		if line := lines[fold(s.name)]; line != 0 {
			return t.errorf(r.line, "the server %q is also on line %d; give each one row, and a name of its own", s.name, line)
		}
		s.place.area, err = in.areaOf(t, r)
		if err != nil {
			return err
		}
		in.serverRegions[s.place.region] = cmp.Or(in.serverRegions[s.place.region], r.cells["region"])
		in.servers, lines[fold(s.name)] = append(in.servers, s), r.line
	}
	slices.SortFunc(in.servers, func(a, b server) int { return strings.Compare(fold(a.name), fold(b.name)) })
	return nil
}

// areaOf returns the area that a server's row names, or else the one whose middle is nearest.
func (in *Input) areaOf(t *table, r row) (string, error) {
	at, err := t.position(r)
	areas, named := in.areas[fold(r.cells["region"])], fold(r.cells["area"])
	switch {
	case err != nil || areas == nil:
		return "", err
	case slices.ContainsFunc(areas, func(a area) bool { return a.name == named }):
		return named, nil
	case named != "":
		return "", t.errorf(r.line, "the areas file has no %q in %q; spell them alike", r.cells["area"], r.cells["region"])
	case at == nil || slices.ContainsFunc(areas, func(a area) bool { return a.at == nil }):
		return "", t.errorf(r.line, `%q is split into areas, and nothing says in which this server is; give it an "area", or give it and the areas a "lat" and a "lon"`, r.cells["region"])
	}
	return slices.MaxFunc(areas, func(a, b area) int { return cmp.Compare(at.nearness(*a.at), at.nearness(*b.at)) }).name, nil
}

// nearness is the cosine of the angle between two positions.
func (p position) nearness(q position) float64 {
	const radians = math.Pi / 180
	return math.Sin(p.lat*radians)*math.Sin(q.lat*radians) + math.Cos(p.lat*radians)*math.Cos(q.lat*radians)*math.Cos((p.lon-q.lon)*radians)
}

// contents returns their names in an order that neither the rows' order nor their case changes.
func (in *Input) contents() []string {
	return slices.SortedFunc(maps.Keys(in.demand), func(a, b string) int { return cmp.Or(strings.Compare(fold(a), fold(b)), strings.Compare(a, b)) })
}
