package sqlcache

import (
	"database/sql/driver"
	"errors"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// maxRows, in bytes, leaves room in a value for the names of the columns.
const maxRows = coherent.MaxValue - 128<<10

type verb int

const (
	verbQuery verb = iota + 1
	verbExec
	verbPing
	verbBegin
	verbCommit
	verbRollback
)

type command struct {
	Verb   verb
	Tables []string
	Query  string
	Args   []byte // a name and a value for each

	Isolation int
	ReadOnly  bool
}

func (c *command) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Int(&c.Verb),
		2: codec.Strings(&c.Tables),
		3: codec.Bytes(&c.Query),
		4: codec.Bytes(&c.Args),
		5: codec.Int(&c.Isolation),
		6: codec.Bool(&c.ReadOnly),
	}
}

// A reply is an error, rows, or a [driver.Result].
type reply struct {
	Failure            databaseError
	Columns            []string
	Rows               []byte // their values, row by row
	InsertID, Affected intOrError
}

func (r *reply) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Nested(&r.Failure),
		2: codec.Strings(&r.Columns),
		3: codec.Bytes(&r.Rows),
		4: codec.Nested(&r.InsertID),
		5: codec.Nested(&r.Affected),
	}
}

func replyOf(r *reply, err error) *reply {
	switch {
	case err != nil:
		return &reply{Failure: databaseError{Failed: true, Text: err.Error(), State: stateOf(err)}}
	case r == nil:
		return new(reply)
	}
	return r
}

// err returns the error of getting the reply, or else the database's.
func (r *reply) err(getting error) error {
	if getting != nil {
		return failure(getting)
	}
	if r.Failure.Failed {
		return &r.Failure
	}
	return nil
}

func (r *reply) LastInsertId() (int64, error) { return r.InsertID.get() }
func (r *reply) RowsAffected() (int64, error) { return r.Affected.get() }

type databaseError struct {
	Failed      bool
	Text, State string
}

func (e *databaseError) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bool(&e.Failed),
		2: codec.Bytes(&e.Text),
		3: codec.Bytes(&e.State),
	}
}

func (e *databaseError) Error() string    { return e.Text }
func (e *databaseError) SQLState() string { return e.State }

// An intOrError is one value: a number, or the text of the driver's error.
type intOrError struct{ value []byte }

func (f *intOrError) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&f.value),
	}
}

func newIntOrError(n int64, err error) intOrError {
	var v driver.Value = n
	if err != nil {
		v = err.Error()
	}
	return intOrError{appendValue(nil, v)}
}

func (f *intOrError) get() (int64, error) {
	v, _, err := readValue(f.value)
	if text, failed := v.(string); failed {
		err = errors.New(text)
	}
	n, _ := v.(int64)
	return n, err
}
