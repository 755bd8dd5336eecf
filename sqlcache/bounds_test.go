package sqlcache

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"log/slog"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// A blankDatabase answers any query with one row. The arguments say how many columns it has, and how long each is.
type blankDatabase struct{ driver.Conn }

func (d blankDatabase) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (blankDatabase) Driver() driver.Driver                          { return nil }
func (blankDatabase) Close() error                                   { return nil }

func (blankDatabase) QueryContext(_ context.Context, _ string, args []driver.NamedValue) (driver.Rows, error) {
	columns, _ := args[0].Value.(int64)
	length, _ := args[1].Value.(int64)
	found := new(rows)
	for range columns {
		found.columns = append(found.columns, "c")
		found.rest = appendValue(found.rest, make([]byte, length))
	}
	return found, nil
}

// queryAtEdge runs a statement through an edge and its home, and returns the bytes in its row.
func queryAtEdge(t *testing.T, statement string, columns, length int) (total int, err error) {
	defer debug.SetGCPercent(debug.SetGCPercent(10)) // Each step on the way makes a copy of 8 MiB.
	synctest.Test(t, func(t *testing.T) {
		net, layout := new(memnet.Network), coherent.Layout{}
		start := func(id peer.ID) *coherent.Cluster {
			h, err := net.NewHost(id, 1e12)
			swarmtest.Must(t, err)
			if layout.Home.ID == "" {
				layout.Home = *host.InfoFromHost(h)
			}
			cluster := coherent.New(coherent.Config{Host: h, Log: slog.New(slog.DiscardHandler), Admits: func(peer.ID, []byte) bool { return true }})
			cluster.Arrange(layout)
			t.Cleanup(func() { cluster.Close(); h.Close() })
			return cluster
		}
		home, source := start("home"), sql.OpenDB(blankDatabase{})
		defer source.Close()
		home.Handle(faceName, &server{cluster: home, db: source})
		db := sql.OpenDB(connector{start("edge")})
		defer db.Close()
		time.Sleep(time.Second)

		row, targets := make([][]byte, columns), make([]any, columns)
		for i := range row {
			targets[i] = &row[i]
		}
		err = db.QueryRowContext(Tables(t.Context(), "a"), statement, columns, length).Scan(targets...)
		for _, value := range row {
			total += len(value)
		}
	})
	return total, err
}

func TestAResultMayHave1024ColumnsAndAbout8MiB(t *testing.T) {
	const longest = 8<<20 - 128<<10 - 5 // Its type and length take 5 bytes.
	for _, c := range []struct {
		columns, length int
		fits            bool
	}{{1024, 1, true}, {1025, 1, false}, {1, longest, true}, {1, longest + 1, false}} {
		total, err := queryAtEdge(t, "SELECT", c.columns, c.length)
		if c.fits && (err != nil || total != c.columns*c.length) {
			t.Errorf("%+v: got %d bytes, %v", c, total, err)
		}
		if !c.fits && (err == nil || err.Error() != errTooLarge.Error()) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestAStatementMayHaveAbout8MiB(t *testing.T) {
	statement := func(length int) string { return "/*" + strings.Repeat(" ", length-len("/**/SELECT")) + "*/SELECT" }
	if total, err := queryAtEdge(t, statement(8<<20), 1, 1); total != 1 || err != nil {
		t.Errorf("8 MiB got %d bytes, %v", total, err)
	}
	if _, err := queryAtEdge(t, statement(8<<20+64<<10), 1, 1); err == nil || !strings.Contains(err.Error(), "over 8 MiB") {
		t.Errorf("64 KiB more got %v", err)
	}
}
