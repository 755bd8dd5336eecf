package surge

import (
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"
)

// ParseRate reads a link's rate, such as "100Mbit", "1 Gbps" or "12.5MB/s", and returns bytes a second.
// As on a provider's price list, only a capital B means bytes.
func ParseRate(text string) (float64, error) {
	parts := regexp.MustCompile(`^([0-9.]+) ?([kKmMgG]?i?)((?i:bits?|b)?)(?:ps|/s)?$`).FindStringSubmatch(strings.TrimSpace(text))
	problem := fmt.Errorf("%q is not a rate; write one such as 100Mbit or 1Gbit", text)
	if parts == nil || parts[2]+parts[3] == "" {
		return 0, problem
	}
	number, prefix, unit := parts[1], parts[2], parts[3]
	amount, err := humanize.ParseBytes(number + prefix + "B")
	if err != nil || amount < 8 {
		return 0, problem
	}
	if unit == "B" {
		return float64(amount), nil
	}
	return float64(amount) / 8, nil
}

// FormatRate writes bytes a second as bits.
func FormatRate(bytes float64) string { return humanize.SIWithDigits(math.Round(8*bytes), 1, "bit/s") }
