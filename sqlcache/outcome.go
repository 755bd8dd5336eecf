package sqlcache

import (
	"errors"
	"reflect"
	"regexp"
	"strings"

	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// sqliteConstraint is the low byte of SQLite's codes for a broken constraint.
const sqliteConstraint = 19

// keepsEarlierRows finds SQLite's way to have a statement that fails keep what it has done so far.
var keepsEarlierRows = regexp.MustCompile(`(?i)\bOR\s+FAIL\b`)

// isAtomic reports whether a query changes nothing if it breaks a constraint.
func isAtomic(query string) bool { return single(query) && !keepsEarlierRows.MatchString(query) }

// outcomeOf leaves a write in doubt unless the database itself has answered. It takes that for an
// abort only if it is a broken constraint or a rollback, by the SQL standard's classes.
func outcomeOf(err error, atomic bool) coherent.Outcome {
	code, isSQLite := sqliteCodeOf(err)
	switch state := stateOf(err); {
	case atomic && isSQLite && code&0xff == sqliteConstraint:
		return coherent.Aborted
	case err == nil, errors.Is(err, errTooLarge), isSQLite:
		return coherent.Committed
	case state == "", state == "40003", strings.HasPrefix(state, "08"), strings.HasPrefix(state, "57"):
		return coherent.InDoubt
	case atomic && (strings.HasPrefix(state, "23") || strings.HasPrefix(state, "40")):
		return coherent.Aborted
	}
	return coherent.Committed
}

// stateOf returns an error's SQLSTATE, if it has one. PostgreSQL's drivers have a method, and MySQL's a field.
func stateOf(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	state, _ := fieldOf(err, "SQLState").([5]byte)
	return strings.Trim(string(state[:]), "\x00")
}

// sqliteCodeOf returns the result code of an error of SQLite's. modernc.org's driver has a method, and mattn's a field.
func sqliteCodeOf(err error) (code int, ok bool) {
	var coded interface{ Code() int }
	if errors.As(err, &coded) {
		return coded.Code(), true
	}
	field := reflect.ValueOf(fieldOf(err, "ExtendedCode"))
	if !field.CanInt() {
		return 0, false
	}
	return int(field.Int()), true
}

// fieldOf returns an exported field of an error, or of one that it wraps, so that no driver need be imported.
func fieldOf(err error, name string) any {
	for ; err != nil; err = errors.Unwrap(err) {
		value := reflect.Indirect(reflect.ValueOf(err))
		if value.Kind() != reflect.Struct {
			continue
		}
		if field := value.FieldByName(name); field.IsValid() {
			return field.Interface()
		}
	}
	return nil
}
