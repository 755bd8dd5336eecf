//go:build unix

package main

// Package sqlcache is tested against real databases here, which keeps their drivers out of its module.

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/history"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/sqlcache"
)

// A cluster is a home and three edges around a database.
type cluster struct {
	*testing.T
	db       *sql.DB
	postgres bool
	key      ed25519.PrivateKey
	site     *crowdcache.Site
	nodes    [4]atomic.Pointer[node] // the home first
}

type node struct {
	peer *crowdcache.Peer
	*sql.DB
	cfg crowdcache.Config
}

func TestSQLCache(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"SQLite", "PostgreSQL"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &cluster{T: t, postgres: name == "PostgreSQL"}
			if c.postgres {
				c.db = startPostgres(t)
			} else {
				var err error
				c.db, err = openSQLite(t.TempDir())
				swarmtest.Must(t, err)
				t.Cleanup(func() { c.db.Close() })
			}
			c.exec(t.Context(), c.db, `
				CREATE TABLE a (v INTEGER UNIQUE); INSERT INTO a VALUES (0);
				CREATE TABLE b (v INTEGER UNIQUE); INSERT INTO b VALUES (0);
				CREATE TABLE child (v INTEGER REFERENCES a (v) DEFERRABLE INITIALLY DEFERRED)`)
			c.key, _ = swarmtest.Key()
			c.start(0, crowdcache.Config{Data: t.TempDir(), Listen: loopback()})
			for i := 1; i < len(c.nodes); i++ {
				c.start(i, crowdcache.Config{Site: c.site, Key: c.key, Listen: loopback()})
			}
			c.caching()
			c.transactions()
			c.values()
			c.mistakes()
			c.storm()
		})
	}
}

func (c *cluster) start(i int, cfg crowdcache.Config) {
	n, err := new(node), error(nil)
	cfg.Log = slog.New(slog.DiscardHandler)
	if i == 0 {
		n.peer, c.site, err = startHome(c.key, c.db, cfg)
	} else {
		n.peer, err = crowdcache.Join(cfg)
	}
	swarmtest.Must(c, err)
	cfg.Listen = []string{strings.Split(n.peer.Status().Addrs[0], "/p2p/")[0]}
	n.DB, n.cfg = sqlcache.Open(n.peer), cfg
	c.Cleanup(func() { n.Close(); n.peer.Close() })
	c.nodes[i].Store(n)
}

func (c *cluster) node(i int) *node                   { return c.nodes[i].Load() }
func (c *cluster) on(names ...string) context.Context { return sqlcache.Tables(c.Context(), names...) }

func (c *cluster) exec(ctx context.Context, on interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}, query string, args ...any) sql.Result {
	c.Helper()
	result, err := on.ExecContext(ctx, query, args...)
	swarmtest.Must(c, err)
	return result
}

// read returns a table's value, and a number that is new each time the database is asked.
func (c *cluster) read(n *node, table string) (value int, asked string, err error) {
	err = n.QueryRowContext(c.on(table), "SELECT v, random() FROM "+table).Scan(&value, &asked)
	return value, asked, err
}

// expect checks a table at every node, and returns the number of the result that they then share.
func (c *cluster) expect(table string, want int) (shared string) {
	c.Helper()
	swarmtest.Eventually(c, "all nodes have one result", func() bool {
		results := map[string]bool{}
		for i := range c.nodes {
			got, asked, err := c.read(c.node(i), table)
			if got != want || err != nil {
				c.Fatalf("node %d has %d in %s, %v; want %d", i, got, table, err, want)
			}
			shared, results[asked] = asked, true
		}
		return len(results) == 1
	})
	return shared
}

func (c *cluster) caching() {
	c.expect("a", 0)
	b := c.expect("b", 0)
	if n, err := c.exec(c.on("A"), c.node(1), "UPDATE a SET v = $1", 1).RowsAffected(); n != 1 || err != nil {
		c.Errorf("%d rows, %v", n, err)
	}
	c.expect("a", 1)
	swarmtest.Must(c, c.node(2).QueryRowContext(c.on("a"), "UPDATE a SET v = 2 RETURNING v").Scan(new(int)))
	c.expect("a", 2)
	if c.expect("b", 0) != b {
		c.Error("a write to one table has voided another")
	}
	c.exec(c.Context(), c.node(0), "UPDATE b SET v = 3") // It names none.
	c.expect("b", 3)

	var first, second string
	swarmtest.Must(c, errors.Join(c.node(1).QueryRow("SELECT random()").Scan(&first), c.node(1).QueryRow("SELECT random()").Scan(&second)))
	if first == second {
		c.Error("a query that names no table was cached")
	}
	prepared, err := c.node(1).Prepare("SELECT v + $1 FROM b")
	swarmtest.Must(c, err)
	defer prepared.Close()
	for i := range 2 {
		var sum int
		if err := prepared.QueryRowContext(c.on("b"), i).Scan(&sum); sum != 3+i {
			c.Errorf("got %d, %v", sum, err)
		}
	}
}

func (c *cluster) begin(ctx context.Context, statement string) *sql.Tx {
	c.Helper()
	tx, err := c.node(1).BeginTx(ctx, nil)
	swarmtest.Must(c, err)
	c.exec(c.Context(), tx, statement)
	return tx
}

func (c *cluster) transactions() {
	before := c.expect("a", 2)
	tx := c.begin(c.on("a"), "UPDATE a SET v = 4")
	var own int
	if err := tx.QueryRowContext(c.on("a"), "SELECT v FROM a").Scan(&own); own != 4 {
		c.Errorf("a transaction reads %d, %v", own, err)
	}
	c.expect("a", 2)
	swarmtest.Must(c, tx.Rollback())

	if c.postgres { // This fails only at the commit, after the notice.
		err := c.begin(c.on("a", "child"), "INSERT INTO child VALUES (99)").Commit()
		var coded interface{ SQLState() string }
		if !errors.As(err, &coded) || coded.SQLState() != "23503" {
			c.Errorf("got %v", err)
		}
	}
	if c.expect("a", 2) != before {
		c.Error("an abort has voided the result")
	}

	// One that is given up frees its locks.
	ctx, cancel := context.WithCancel(c.on("a"))
	c.begin(ctx, "UPDATE a SET v = 5")
	cancel()
	swarmtest.Must(c, c.begin(c.on("a"), "UPDATE a SET v = v + 4").Commit())
	c.expect("a", 6)
	swarmtest.Must(c, c.begin(c.Context(), "UPDATE a SET v = 0; UPDATE b SET v = 0").Commit())
	c.expect("a", 0)
	c.expect("b", 0)
}

func (c *cluster) values() {
	c.exec(c.Context(), c.node(1), "CREATE TABLE kinds (i BIGINT, f DOUBLE PRECISION, t TEXT, b BYTEA, empty BYTEA, yes BOOLEAN, at TIMESTAMP, nothing_ TEXT)")
	c.exec(c.on("kinds"), c.node(1), "INSERT INTO kinds VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
		math.MinInt64, -0.1, "naïve", []byte{0, 255}, []byte{}, true, time.Date(2026, 1, 2, 3, 4, 5, 6000, time.UTC), nil)
	row := func(db *sql.DB) []any {
		values, targets := make([]any, 8), make([]any, 8)
		for i := range values {
			targets[i] = &values[i]
		}
		swarmtest.Must(c, db.QueryRowContext(c.on("kinds"), "SELECT * FROM kinds").Scan(targets...))
		return values
	}
	if got, want := row(c.node(2).DB), row(c.db); !reflect.DeepEqual(got, want) || got[0] != int64(math.MinInt64) {
		c.Errorf("got %#v, want %#v", got, want)
	}
}

func (c *cluster) mistakes() {
	stranger, err := crowdcache.Join(crowdcache.Config{Site: c.site, ClientOnly: true})
	swarmtest.Must(c, err)
	defer stranger.Close()
	outside := sqlcache.Open(stranger)
	defer outside.Close()
	_, broken := c.node(1).ExecContext(c.on("a"), "INSERT INTO a VALUES (0)")
	_, lone := c.node(1).Exec("BEGIN")
	tx := c.begin(c.on("a"), "UPDATE a SET v = 1")
	_, early := tx.Exec("COMMIT")
	swarmtest.Must(c, tx.Rollback())
	const many = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 9000) SELECT CAST($1 AS TEXT) FROM n"
	for want, err := range map[string]error{
		"neither the home nor an edge": outside.Ping(),
		"serves a database already":    sqlcache.Serve(c.node(0).peer, c.db),
		"missing":                      c.node(1).QueryRowContext(c.on("a"), "SELECT * FROM missing").Err(),
		"begin cannot":                 lone,
		"commit cannot":                early,
		"unique":                       broken,
		"ask for less":                 c.node(1).QueryRowContext(c.on("a"), many, strings.Repeat("x", 1000)).Err(),
		"over 8 mib":                   c.node(1).QueryRowContext(c.on("a"), "SELECT $1", strings.Repeat("x", 9<<20)).Err(),
	} {
		if err == nil || !strings.Contains(strings.ToLower(err.Error()), want) {
			c.Errorf("got %v, want %q", err, want)
		}
	}
	c.expect("a", 0)
}

// storm has every node read, commit and roll back while an edge and the home are restarted.
func (c *cluster) storm() {
	h, tables := new(history.History), []string{"a", "b"}
	ctx, stop := context.WithCancel(c.Context())
	var clients sync.WaitGroup
	for i := range c.nodes {
		clients.Go(func() {
			for task.Sleep(ctx, 5*time.Millisecond) {
				register := rand.N(2)
				if rand.N(20) > 0 {
					h.Read(register, func() (int, error) {
						value, _, err := c.read(c.node(i), tables[register])
						return value, err
					})
					continue
				}
				h.Write(register, func(value int) error {
					tx, err := c.node(i).BeginTx(c.on(tables[register]), nil)
					if err != nil {
						return err
					}
					if _, err := tx.Exec("UPDATE "+tables[register]+" SET v = $1", value); err != nil || rand.N(3) == 0 {
						return errors.Join(history.ErrAborted, tx.Rollback())
					}
					return tx.Commit()
				})
			}
		})
	}
	progress := func() {
		_, writes, aborts := h.Counts()
		swarmtest.Eventually(c, "writes go on", func() bool {
			_, w, a := h.Counts()
			return w > writes+20 && a > aborts
		})
	}
	for _, i := range []int{1, 0} {
		progress()
		swarmtest.Must(c, c.node(i).peer.Close())
		c.start(i, c.node(i).cfg)
	}
	progress()
	stop()
	clients.Wait()
	if !h.Linearizable() {
		c.Error("the history is not linearizable")
	}
}
