package plan

import (
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Amounts are exact, so that 45%, 0,45 and 0.45 lead to the very same plan.

// A notation is a way to write numbers.
type notation struct{ pattern *regexp.Regexp }

func notations() [2]notation {
	build := func(decimal, group string) notation {
		// India groups by twos above the first thousand.
		whole := `\d*|[1-9]\d{0,2}(?:[` + group + ` '’\x{a0}\x{202f}]\d{2,3})*[` + group + ` '’\x{a0}\x{202f}]\d{3}`
		return notation{regexp.MustCompile(`^\+?(` + whole + `)(?:[` + decimal + `](\d*))?([eE][-+]?\d{1,2})?[ \x{a0}\x{202f}]*(%?)$`)}
	}
	return [2]notation{build(".", ","), build(",", ".")}
}

// parse returns nil for what is no number in this notation.
func (n notation) parse(cell string) *big.Rat {
	parts := n.pattern.FindStringSubmatch(cell)
	if parts == nil || parts[1]+parts[2] == "" || len(cell) > 64 {
		return nil
	}
	digits := strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, parts[1])
	amount, _ := new(big.Rat).SetString("0" + digits + "." + parts[2] + "0" + parts[3])
	if parts[4] != "" {
		amount.Quo(amount, big.NewRat(100, 1))
	}
	return amount
}

// amounts reads a column of numbers that are not negative. The whole column settles whether
// 1,234 is more or less than 2.
func (t *table) amounts(column string) ([]*big.Rat, error) {
	var readings [2][]*big.Rat // with a decimal point, and with a comma
	var ruledOut [2]*row
	both := notations()
	for _, r := range t.rows {
		cell := r.cells[column]
		point, comma := both[0].parse(cell), both[1].parse(cell)
		if point == nil && comma == nil {
			return nil, t.errorf(r.line, "the %s is %q; write a number of 0 or more, such as 1200, 0.45 or 45%%", column, cell)
		}
		for i, amount := range []*big.Rat{point, comma} {
			readings[i] = append(readings[i], amount)
			if amount != nil || ruledOut[i] != nil {
				continue
			} else if other := ruledOut[1-i]; other != nil {
				return nil, t.errorf(r.line, "the %s is %q, and on line %d it is %q; use one decimal mark throughout", column, cell, other.line, other.cells[column])
			}
			ruledOut[i] = &r
		}
	}
	if ruledOut[0] != nil {
		return readings[1], nil
	} else if ruledOut[1] != nil {
		return readings[0], nil
	}

	usual := 0
	if t.separator == ';' {
		usual = 1
	}
	// Only the proportions matter. And a file with commas between its cells has points in its numbers.
	for i, r := range t.rows {
		cell := r.cells[column]
		if readings[0][i].Cmp(readings[1][i]) == 0 || t.separator == ',' && !strings.Contains(cell, ",") {
			continue
		}
		if proportional(readings[0], readings[1]) {
			break
		}
		return nil, t.errorf(r.line, "the %s %q may be %s or %s, and no other row says which; write the column without thousands separators, or with other than three decimals",
			column, cell, format(readings[0][i]), format(readings[1][i]))
	}
	return readings[usual], nil
}

func proportional(a, b []*big.Rat) bool {
	first := slices.IndexFunc(a, func(r *big.Rat) bool { return r.Sign() != 0 })
	for i := range a {
		if new(big.Rat).Mul(a[i], b[first]).Cmp(new(big.Rat).Mul(b[i], a[first])) != 0 {
			return false
		}
	}
	return true
}

func format(r *big.Rat) string {
	f, _ := r.Float64()
	return strconv.FormatFloat(f, 'f', -1, 64)
}

// A position is on the globe, in degrees.
type position struct{ lat, lon float64 }

// position reads a row's lat and lon. It returns nil if both are empty.
func (t *table) position(r row) (*position, error) {
	if r.cells["lat"]+r.cells["lon"] == "" {
		return nil, nil
	}
	var degrees [2]float64
	for i, column := range []string{"lat", "lon"} {
		var err error
		limit := 90 * float64(i+1)
		degrees[i], err = strconv.ParseFloat(strings.NewReplacer(",", ".", "−", "-", "°", "").Replace(r.cells[column]), 64)
		if err != nil || !(degrees[i] >= -limit && degrees[i] <= limit) {
			return nil, t.errorf(r.line, "the %s is %q; write degrees from -%[3]g to %[3]g, such as -33.87", column, r.cells[column], limit)
		}
	}
	return &position{degrees[0], degrees[1]}, nil
}
