package sqlcache

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

type connector struct{ cluster *coherent.Cluster }

func (c connector) Connect(context.Context) (driver.Conn, error) { return c.Open("") }
func (c connector) Open(string) (driver.Conn, error)             { return &conn{cluster: c.cluster}, nil }
func (c connector) Driver() driver.Driver                        { return c }

// A conn has a link to the home only for as long as a transaction lasts.
type conn struct {
	cluster *coherent.Cluster
	tx      *coherent.Link
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	r, err := c.run(ctx, verbQuery, query, args)
	if err != nil {
		return nil, err
	}
	return &rows{columns: r.Columns, rest: r.Rows}, nil
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	r, err := c.run(ctx, verbExec, query, args)
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (c *conn) Ping(ctx context.Context) error {
	_, err := c.run(ctx, verbPing, "", nil)
	return err
}

func (c *conn) run(ctx context.Context, v verb, query string, args []driver.NamedValue) (*reply, error) {
	cmd := &command{Verb: v, Query: query, Args: appendArgs(nil, args), Tables: tablesOf(ctx)}
	switch {
	case len(cmd.Tables) > codec.MaxItems:
		return nil, errTables
	case c.tx == nil && v == verbQuery && len(cmd.Tables) > 0 && onlyReads(query):
		return c.read(ctx, cmd)
	}
	if err := check(query, c.tx != nil); err != nil {
		return nil, err
	}
	if c.tx != nil {
		return ask(ctx, c.tx, cmd)
	}
	link, err := c.cluster.Call(ctx, faceName)
	if err != nil {
		return nil, failure(err)
	}
	defer link.Close()
	return ask(ctx, link, cmd)
}

var errTables = errors.New("sqlcache: over 1,024 tables are named; name none, which stands for all")

func keyOf(request []byte) digest.Key {
	return digest.Query{Method: strings.ToUpper(faceName), Body: request}.Key("")
}

func (c *conn) read(ctx context.Context, cmd *command) (*reply, error) {
	request := codec.Append(nil, cmd)
	result, err := c.cluster.Read(ctx, coherent.Query{
		Face:    faceName,
		Key:     keyOf(request),
		Tables:  cmd.Tables,
		Request: request,
	})
	r := new(reply)
	if err == nil {
		err = codec.Decode(result.Value, r)
	}
	return r, r.err(err)
}

// ask ends the link if ctx ends first, and with it any transaction.
func ask(ctx context.Context, link *coherent.Link, cmd *command) (*reply, error) {
	stop := context.AfterFunc(ctx, func() { link.Fail(ctx.Err()) })
	defer stop()
	r := new(reply)
	return r, r.err(link.Ask(cmd, r))
}

func failure(err error) error { return fmt.Errorf("sqlcache: %w", err) }

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if len(tablesOf(ctx)) > codec.MaxItems {
		return nil, errTables
	}
	link, err := c.cluster.Call(ctx, faceName)
	if err != nil {
		return nil, failure(err)
	}
	begin := &command{Verb: verbBegin, Tables: tablesOf(ctx), Isolation: int(opts.Isolation), ReadOnly: opts.ReadOnly}
	if _, err := ask(ctx, link, begin); err != nil {
		link.Close()
		return nil, err
	}
	c.tx = link
	return c, nil
}

func (c *conn) Commit() error {
	defer c.Close()
	_, err := ask(context.Background(), c.tx, &command{Verb: verbCommit})
	return err
}

// Rollback waits for the home, so that the locks are free for the caller's next statement. If
// that fails the link has ended, which rolls back too.
func (c *conn) Rollback() error {
	_, _ = ask(context.Background(), c.tx, &command{Verb: verbRollback})
	return c.Close()
}

func (c *conn) Close() error {
	if c.tx != nil {
		c.tx.Close()
		c.tx = nil
	}
	return nil
}

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// Prepare only keeps the text.
func (c *conn) Prepare(query string) (driver.Stmt, error) { return stmt{conn: c, query: query}, nil }

type stmt struct {
	conn  *conn
	query string
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (stmt) NumInput() int { return -1 }
func (stmt) Close() error  { return nil }

// database/sql calls neither of these on a statement that has the two above.

func (stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }
func (stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
