package site

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A mistake is one thing wrong with a site file, and how to fix it.
type mistake struct {
	file        string
	line        int
	field, text string
}

func (m *mistake) Error() string {
	where := m.file + ", line " + strconv.Itoa(m.line) + ": "
	if m.field != "" {
		where += m.field + ": "
	}
	return where + m.text
}

// A decoder turns JSON values into Go values. It goes on after a mistake, so
// that one run reports them all.
type decoder struct {
	checkAddr func(string) error // vets a multiaddr; may be nil
	mistakes  []*mistake
}

func (d *decoder) fail(v value, text string) {
	d.mistakes = append(d.mistakes, &mistake{line: v.line, field: v.path, text: text})
}

// expect reports whether v is of a kind. If it is not, that is a mistake.
func (d *decoder) expect(v value, want kind, example string) bool {
	if v.kind != want {
		d.fail(v, "is "+string(v.kind)+"; write "+string(want)+", such as "+example)
	}
	return v.kind == want
}

// A requiredField is a member that an object must have, with a value to suggest for it.
type requiredField struct{ name, example string }

// object hands each member of v to the function under its name, and insists on
// the required ones.
func (d *decoder) object(v value, fields map[string]func(value), required ...requiredField) {
	example := "{}"
	if len(required) > 0 {
		example = `{"` + required[0].name + `": ` + required[0].example + "}"
	}
	if !d.expect(v, kindObject, example) {
		return
	}
	seen := map[string]int{}
	for _, member := range v.items {
		decode, known := fields[member.name]
		switch first := seen[member.name]; {
		case !known:
			names := slices.SortedStableFunc(maps.Keys(fields), strings.Compare)
			d.fail(member, "unknown field; "+suggest(member.name, names))
		case first != 0:
			d.fail(member, "already set on line "+strconv.Itoa(first)+"; keep one of the two")
		default:
			seen[member.name] = member.line
			decode(member)
		}
	}
	for _, field := range required {
		if seen[field.name] == 0 {
			missing := value{line: v.line, path: child(v.path, field.name)}
			d.fail(missing, `is missing; add "`+field.name+`": `+field.example)
		}
	}
}

// string returns v's text. If check finds a problem with it, that is a mistake.
func (d *decoder) string(v value, example string, check func(string) (problem string)) string {
	if d.expect(v, kindString, strconv.Quote(example)) {
		if problem := check(v.text); problem != "" {
			d.fail(v, problem)
		}
	}
	return v.text
}

func (d *decoder) strings(v value, example string, check func(string) (problem string)) (list []string) {
	if d.expect(v, kindList, "["+strconv.Quote(example)+"]") {
		for _, item := range v.items {
			list = append(list, d.string(item, example, check))
		}
	}
	return list
}

func (d *decoder) int(v value, least, most, example int) int {
	if !d.expect(v, kindNumber, strconv.Itoa(example)) {
		return 0
	}
	n, err := strconv.ParseFloat(v.text, 64)
	if err != nil || n != math.Trunc(n) || n < float64(least) || n > float64(most) {
		d.fail(v, "is "+v.text+"; write a whole number from "+strconv.Itoa(least)+" to "+strconv.Itoa(most))
		return 0
	}
	return int(n)
}

func (d *decoder) milliseconds(v value, least, example int) time.Duration {
	return time.Duration(d.int(v, least, maxWaitMs, example)) * time.Millisecond
}

func (d *decoder) bool(v value) bool { return d.expect(v, kindBool, "true") && v.text == "true" }

// suggest names the choice that a misspelt word is near, or else all of them.
func suggest(word string, choices []string) string {
	far := func(choice string) int { return distance(strings.ToLower(word), strings.ToLower(choice)) }
	best := slices.MinFunc(choices, func(a, b string) int { return far(a) - far(b) })
	if far(best) <= 2 {
		return `did you mean "` + best + `"?`
	}
	return "use one of: " + strings.Join(choices, ", ")
}

// distance is the Levenshtein distance between two words.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			substitution := diagonal
			if a[i] != b[j] {
				substitution++
			}
			diagonal = row[j+1]
			row[j+1] = min(substitution, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
