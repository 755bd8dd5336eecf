package plan

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/crowdcache/crowdcache/internal/admin/demandcsv"
)

// A File is a CSV file, as a spreadsheet or an analytics export writes it.
type File struct {
	Name string
	Data []byte
}

// maxTitle is how many lines may stand above the header.
const maxTitle = 50

// A table has the columns of a file that were asked for.
type table struct {
	name      string
	separator rune
	rows      []row
}

type row struct {
	line  int
	cells map[string]string // by column
}

func (t *table) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s, line %d: %s", t.name, line, fmt.Sprintf(format, args...))
}

// readTable finds the header that names the required columns, and reads the rows below it.
func readTable(f File, required []string, optional ...string) (*table, error) {
	t := &table{name: f.Name}
	text, err := t.decode(f.Data)
	if err != nil {
		return nil, err
	}
	lines := strings.SplitAfter(text, "\n")
	at, header, err := t.findHeader(lines, required)
	if err != nil {
		return nil, err
	}
	wanted := slices.Concat(required, optional)
	for i, name := range header {
		if slices.Contains(wanted, name) && slices.Contains(header[:i], name) {
			return nil, t.errorf(at+1, "two columns are called %q; rename or remove one", name)
		}
	}

	for r := t.reader(strings.Join(lines[at+1:], "")); ; {
		cells, err := r.Read()
		if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, t.errorf(at+1+broken.StartLine, `a quotation mark is out of place or not closed; put the whole cell in quotes, and write "" for one inside`)
		} else if err == io.EOF {
			break
		}
		line, _ := r.FieldPos(0)
		line += at + 1
		for i := range cells {
			cells[i] = clean(cells[i])
		}
		cells = trimEmpty(cells)
		switch {
		case len(cells) == 0, slices.EqualFunc(cells, header, func(cell, name string) bool { return fold(cell) == name }): // Files were joined.
			continue
		case len(cells) > len(header):
			return nil, t.errorf(line, "it has %d cells, and the header %d; put quotes round a name or a number that has %q in it", len(cells), len(header), t.separator)
		}
		next := row{line, map[string]string{}}
		for i, cell := range cells {
			next.cells[header[i]] = cell
		}
		if i := slices.IndexFunc(required, func(name string) bool { return next.cells[name] == "" }); i >= 0 {
			return nil, t.errorf(line, "the %s is empty; fill it in, or remove the row if it is a total or a note", required[i])
		}
		t.rows = append(t.rows, next)
	}
	if len(t.rows) == 0 {
		return nil, t.errorf(at+1, "there is no row below the header")
	}
	return t, nil
}

// decode returns UTF-8 or UTF-16 as UTF-8, with "\n" for every line end.
func (t *table) decode(data []byte) (string, error) {
	switch {
	case bytes.HasPrefix(data, []byte("PK\x03\x04")), bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")):
		return "", t.errorf(1, "this is a workbook or an archive; save the sheet as CSV")
	case bytes.Count(data, []byte{0}) >= len("server,region"): // In UTF-16 each letter of the header has one.
		var zeros [2]int
		for i, b := range data {
			if b == 0 {
				zeros[i%2]++
			}
		}
		order := xunicode.LittleEndian
		if zeros[0] > zeros[1] {
			order = xunicode.BigEndian
		}
		data, _ = xunicode.UTF16(order, xunicode.UseBOM).NewDecoder().Bytes(data) // What is wrong becomes U+FFFD.
	}
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	if i := strings.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError }); i >= 0 {
		return "", t.errorf(1+strings.Count(text[:i], "\n"), `the text is neither UTF-8 nor UTF-16, and its code page cannot be told; save it as "CSV UTF-8"`)
	}
	return strings.TrimRight(text, "\x1a"), nil
}

// findHeader returns the index of the header's line and its names, and settles the separator.
func (t *table) findHeader(lines, required []string) (at int, header []string, err error) {
	var lacks []string
	for i, line := range lines[:min(len(lines), maxTitle+1)] {
		for _, t.separator = range ",;\t|" {
			names, _ := t.reader(line).Read() // A title need not be CSV.
			for j, name := range names {
				names[j] = fold(clean(name))
			}
			missing := slices.DeleteFunc(slices.Clone(required), func(name string) bool { return slices.Contains(names, name) })
			if len(missing) == 0 {
				return i, trimEmpty(names), nil
			} else if lacks == nil || len(missing) < len(lacks) {
				at, lacks = i, missing
			}
		}
	}
	return 0, nil, t.errorf(at+1, "no column is called %q; the file needs a header such as %s", lacks[0], strings.Join(required, ","))
}

func (t *table) reader(text string) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = t.separator, -1, t.separator != '\t'
	return r
}

func trimEmpty(cells []string) []string {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// clean trims a cell, and removes any mark that keeps it from being run as a formula.
func clean(cell string) string {
	cell = norm.NFC.String(strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' }))
	return demandcsv.Unescape(cell)
}

// fold returns the same for names that differ only in case, width and spacing.
func fold(name string) string {
	return strings.ToLower(strings.Join(strings.Fields(norm.NFKC.String(name)), " "))
}
