package policy

import (
	"strings"
	"time"
)

const dateFormat = "Mon, 02 Jan 2006 15:04:05 GMT"

// date parses a field in any of the three formats of RFC 9110, section 5.6.7, and in
// any case of letters. The present tells the century of a year with two digits.
//
// time.Parse would take an hour of one digit and any number of spaces, and adds 8 KB
// to a browser's download.
func (h Header) date(name string, now time.Time) (time.Time, bool) {
	weekday, text, _ := strings.Cut(strings.ToUpper(trim(h.Get(name))), " ")
	if len(h[name]) != 1 || !isWeekday(strings.TrimSuffix(weekday, ",")) {
		return time.Time{}, false
	}
	layouts := []string{"dd nnn yyyy hh:mm:ss GMT", "dd-nnn-yy hh:mm:ss GMT", "nnn dd hh:mm:ss yyyy", "nnn  d hh:mm:ss yyyy"}
	for _, layout := range layouts {
		n, ok := readDate(layout, text)
		if !ok || strings.HasSuffix(weekday, ",") != (layout[0] == 'd') {
			continue
		}
		if latest := now.Year() + 50; layout[2] == '-' {
			n['y'] = latest - (latest-n['y'])%100
		}
		t := time.Date(n['y'], time.Month(n['n']), n['d'], n['h'], n['m'], min(n['s'], 59), 0, time.UTC)
		if t.Day() == n['d'] && n['m'] < 60 && n['s'] <= 60 {
			return t, true
		}
	}
	return time.Time{}, false
}

func isWeekday(text string) bool {
	for day := range strings.FieldsSeq("MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY") {
		if text == day || text == day[:3] {
			return true
		}
	}
	return false
}

// readDate returns the number under each of a layout's lower-case letters. Under "nnn"
// is the name of a month.
func readDate(layout, text string) (numbers ['z']int, ok bool) {
	if len(text) != len(layout) {
		return numbers, false
	}
	month := strings.Index("JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC ", text[strings.IndexByte(layout, 'n'):][:3]+" ")
	numbers['n'], ok = month/4+1, month >= 0
	for i := range len(layout) {
		switch letter, c := layout[i], text[i]; {
		case letter < 'a':
			ok = ok && c == letter
		case letter != 'n':
			numbers[letter], ok = 10*numbers[letter]+int(c-'0'), ok && c >= '0' && c <= '9'
		}
	}
	return numbers, ok
}
