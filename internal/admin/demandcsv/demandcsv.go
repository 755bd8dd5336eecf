// Package demandcsv writes the demand file that a peer exports and "crowdcache plan" reads.
package demandcsv

import (
	"encoding/csv"
	"io"
	"strconv"
	"strings"
)

// A Count is how often a content was asked for in a region.
type Count struct {
	Content, Region string
	Requests        int64
}

// Write writes a demand file.
func Write(w io.Writer, counts []Count) error {
	rows := [][]string{{"content", "region", "share"}}
	for _, c := range counts {
		rows = append(rows, []string{escape(c.Content), escape(c.Region), strconv.FormatInt(c.Requests, 10)})
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// escape keeps a spreadsheet from running a cell as a formula.
func escape(cell string) string {
	if isFormula(cell) {
		return "'" + cell
	}
	return cell
}

// Unescape undoes what [Write] and other exporters do to keep a cell from being run as a formula.
func Unescape(cell string) string {
	if rest, marked := strings.CutPrefix(cell, "'"); marked && isFormula(rest) {
		return rest
	}
	return cell
}

func isFormula(cell string) bool {
	cell = strings.TrimLeft(cell, "'")
	return cell != "" && strings.ContainsRune("=+-@\t\r", rune(cell[0]))
}
