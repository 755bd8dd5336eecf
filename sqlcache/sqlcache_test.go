package sqlcache

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"reflect"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// The tests against SQLite and PostgreSQL are in examples/tickets.

func TestOnlyWhatSurelyWritesNothingIsARead(t *testing.T) {
	for query, want := range map[string]bool{
		"select updated_at from a;\n":                           true,
		"-- name: List\n/* x */ (SELECT 1) UNION (SELECT 2)":    true,
		"WITH n AS (SELECT 1) SELECT * FROM n":                  true,
		"WITH n AS (DELETE FROM a RETURNING v) SELECT * FROM n": false,
		"SELECT * INTO b FROM a":                                false,
		"SELECT v FROM a FOR UPDATE":                            false,
		"SELECT 1; DROP TABLE a":                                false,
		"/* SELECT */ TRUNCATE a":                               false,
		"/* /* */ SELECT */ TRUNCATE a":                         false,
		"CALL tidy()":                                           false,
		"":                                                      false,
	} {
		if onlyReads(query) != want {
			t.Errorf("%q: want %v", query, want)
		}
	}
}

// These have the fields of the errors of go-sql-driver/mysql and mattn/go-sqlite3.
type (
	mysqlError struct {
		error
		SQLState [5]byte
	}
	mattnError struct {
		error
		ExtendedCode extendedCode
	}
	extendedCode int
)

func TestTheHomeRunsNoWriteAsAReadAndKeepsNoneUnderAnothersKey(t *testing.T) {
	query := func(text string) coherent.Query {
		request := codec.Append(nil, &command{Verb: verbQuery, Query: text, Tables: []string{"a"}})
		return coherent.Query{Key: keyOf(request), Tables: []string{"a"}, Request: request}
	}
	write, otherKey, otherTables := query("DELETE FROM a"), query("SELECT 1"), query("SELECT 1")
	otherKey.Key, otherTables.Tables = write.Key, []string{"b"}
	for _, q := range []coherent.Query{write, otherKey, otherTables} {
		if _, _, err := new(server).Read(t.Context(), q); !errors.Is(err, errNotARead) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAWriteIsInDoubtUnlessTheDatabaseHasAnswered(t *testing.T) {
	state := func(code string) error { return fmt.Errorf("wrapped: %w", &databaseError{State: code}) }
	for _, c := range []struct {
		err    error
		atomic bool
		want   coherent.Outcome
	}{
		{nil, true, coherent.Committed},
		{state("23505"), true, coherent.Aborted},
		{state("40001"), true, coherent.Aborted},
		{state("23505"), false, coherent.Committed},
		{state("42601"), true, coherent.Committed},
		{state("40003"), true, coherent.InDoubt},
		{state("57P01"), true, coherent.InDoubt},
		{io.ErrUnexpectedEOF, true, coherent.InDoubt},
		{context.Canceled, true, coherent.InDoubt},
		{fmt.Errorf("wrapped: %w", &mysqlError{SQLState: [5]byte([]byte("23000"))}), true, coherent.Aborted},
		{&mysqlError{SQLState: [5]byte([]byte("08S01"))}, true, coherent.InDoubt},
		{&mysqlError{}, true, coherent.InDoubt},
		{mattnError{ExtendedCode: 1555}, isAtomic("INSERT INTO a VALUES (1)"), coherent.Aborted},
		{mattnError{ExtendedCode: 1555}, isAtomic("INSERT or  fail INTO a VALUES (1), (2)"), coherent.Committed},
		{mattnError{ExtendedCode: 5}, true, coherent.Committed},
	} {
		if got := outcomeOf(c.err, c.atomic); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestArgumentsSurviveTheTripAndDamageIsRefused(t *testing.T) {
	want := []any{nil, false, true, int64(-1), 0.5, "", []byte{}, time.Date(1, 2, 3, 4, 5, 6, 7, time.UTC), time.Unix(1, 0).In(time.FixedZone("EST", -5*3600))}
	var args []driver.NamedValue
	for _, v := range want {
		args = append(args, driver.NamedValue{Value: v})
	}
	encoded := appendArgs(nil, append(args, driver.NamedValue{Name: "n", Value: "last"}))
	if got, err := readArgs(encoded); err != nil || !reflect.DeepEqual(got, append(want, sql.Named("n", "last"))) {
		t.Errorf("got %#v, %v", got, err)
	}
	for cut := range encoded {
		if got, err := readArgs(encoded[:cut]); err == nil && len(got) > len(want) {
			t.Errorf("%d bytes give %v", cut, got)
		}
	}
}
