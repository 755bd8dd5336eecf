package sqlcache

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// A server is the [coherent.Face] at the home.
type server struct {
	cluster *coherent.Cluster
	db      *sql.DB
}

var errNotARead = errors.New("sqlcache: the home does not take this for a read; run the same release at every node")

func (s *server) Read(ctx context.Context, q coherent.Query) ([]byte, time.Duration, error) {
	var cmd command
	if err := codec.Decode(q.Request, &cmd); err != nil {
		return nil, 0, err
	}
	if cmd.writes() || q.Key != keyOf(q.Request) || !slices.Equal(q.Tables, cmd.Tables) {
		return nil, 0, errNotARead
	}
	r, err := execute(ctx, s.db, &cmd)
	if err != nil {
		return codec.Append(nil, replyOf(r, err)), 0, nil
	}
	return codec.Append(nil, r), policy.StrongLifetime, nil
}

func (s *server) Serve(link *coherent.Link) error {
	var cmd command
	if err := link.Receive(&cmd); err != nil {
		return err
	}
	switch {
	case cmd.Verb == verbBegin:
		return s.transact(link, &cmd)
	case cmd.Verb == verbPing:
		return link.Send(replyOf(nil, s.db.PingContext(link.Context())))
	case !cmd.writes():
		return link.Send(replyOf(execute(link.Context(), s.db, &cmd)))
	}
	// A lone statement is its own transaction. With the notice before it, it holds no lock
	// while the edges answer.
	finish, err := s.cluster.Prepare(link.Context(), cmd.Tables)
	if err != nil {
		return err
	}
	r, err := execute(link.Context(), s.db, &cmd)
	finish(outcomeOf(err, isAtomic(cmd.Query)))
	return link.Send(replyOf(r, err))
}

// writes goes by the call as well as the text: nobody runs a SELECT with Exec but for its effect.
func (c *command) writes() bool { return c.Verb == verbExec || !onlyReads(c.Query) }

// transact runs a transaction, which is rolled back if the link ends before its commit.
func (s *server) transact(link *coherent.Link, begin *command) error {
	ctx, cancel := s.cluster.Linger(link)
	defer cancel()
	unlink := context.AfterFunc(link.Context(), cancel)
	tx, failed := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.IsolationLevel(begin.Isolation), ReadOnly: begin.ReadOnly})
	if err := link.Send(replyOf(nil, failed)); err != nil || failed != nil {
		return err
	}

	// A transaction that names tables may have written them, if only through a function.
	written, all := begin.Tables, false
	if begin.ReadOnly {
		written = nil
	}
	for {
		var cmd command
		if err := link.Receive(&cmd); err != nil {
			return err
		}
		switch {
		case cmd.Verb == verbRollback:
			return link.Send(replyOf(nil, tx.Rollback()))
		case cmd.Verb == verbCommit:
			unlink()
			return link.Send(replyOf(nil, s.commit(link.Context(), tx, written, all)))
		case cmd.writes():
			written = slices.Concat(written, begin.Tables, cmd.Tables)
			slices.Sort(written)
			written = slices.Compact(written)
			all = all || len(begin.Tables)+len(cmd.Tables) == 0
		}
		if err := link.Send(replyOf(execute(ctx, tx, &cmd))); err != nil {
			return err
		}
	}
}

// commit tells the edges from inside the transaction.
func (s *server) commit(ctx context.Context, tx *sql.Tx, written []string, all bool) error {
	if all {
		written = nil
	} else if len(written) == 0 {
		return tx.Commit()
	}
	finish, err := s.cluster.Prepare(ctx, written)
	if err != nil {
		return err
	}
	err = tx.Commit()
	finish(outcomeOf(err, true))
	return err
}

// A runner is a database or a transaction.
type runner interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}

func execute(ctx context.Context, on runner, cmd *command) (*reply, error) {
	args, err := readArgs(cmd.Args)
	if err != nil {
		return nil, err
	}
	if cmd.Verb == verbExec {
		result, err := on.ExecContext(ctx, cmd.Query, args...)
		if err != nil {
			return nil, err
		}
		return &reply{InsertID: newIntOrError(result.LastInsertId()), Affected: newIntOrError(result.RowsAffected())}, nil
	}
	found, err := on.QueryContext(ctx, cmd.Query, args...)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	return collect(found)
}

var errTooLarge = errors.New("sqlcache: the result is over 8 MiB or 1,024 columns; ask for less at a time")

func collect(found *sql.Rows) (r *reply, err error) {
	r = new(reply)
	r.Columns, err = found.Columns()
	if err != nil {
		return nil, err
	}
	if len(r.Columns) > codec.MaxItems {
		return nil, errTooLarge
	}
	row, targets := make([]any, len(r.Columns)), make([]any, len(r.Columns))
	for i := range row {
		targets[i] = &row[i]
	}
	for found.Next() {
		if err := found.Scan(targets...); err != nil {
			return nil, err
		}
		for _, v := range row {
			v, err = driver.DefaultParameterConverter.ConvertValue(v)
			if err != nil {
				return nil, err
			}
			r.Rows = appendValue(r.Rows, v)
		}
		if len(r.Rows) > maxRows {
			return nil, errTooLarge
		}
	}
	return r, found.Err()
}
