// Package sqlcache caches a database's query results at a site's edges, and never gives an old one.
//
// The home node, which the site file names, calls [Serve] with the database. Every node, the home
// too, calls [Open], and uses the result as any other [sql.DB]. [Tables] says what a query or a
// transaction touches. All writes must go this way, or nothing tells the edges of them.
//
// docs/freshness.md says what is promised.
package sqlcache

import (
	"context"
	"database/sql"
	"errors"
	"slices"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/strong"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

const faceName = "database"

// Serve has the peer answer the edges from a database, whenever the site file names it the home.
// A peer serves one database, which its caller closes after the peer.
func Serve(peer *crowdcache.Peer, db *sql.DB) error {
	cluster := clusterOf(peer)
	if !cluster.Handle(faceName, &server{cluster: cluster, db: db}) {
		return errors.New("sqlcache: this peer serves a database already")
	}
	return nil
}

// Open returns the home's database, as seen through the peer's cache. The peer must be the home or
// an edge by the time that it is used.
//
// An error from the database has its text, and a method SQLState() string, which gives the
// driver's code if that had such a method.
func Open(peer *crowdcache.Peer) *sql.DB { return sql.OpenDB(connector{clusterOf(peer)}) }

// Tables returns a context that names the tables which a statement or a transaction reads and writes,
// through views, triggers and cascades too. They add to any that ctx names. Case does not matter.
//
// A SELECT outside a transaction is cached if it names tables, and so must depend on nothing
// but them and its arguments. A write voids the results that share a name with it, or all if it has none.
func Tables(ctx context.Context, names ...string) context.Context {
	return context.WithValue(ctx, tablesKey{}, slices.Concat(tablesOf(ctx), names))
}

type tablesKey struct{}

func tablesOf(ctx context.Context) []string {
	names, _ := ctx.Value(tablesKey{}).([]string)
	return names
}

func clusterOf(peer *crowdcache.Peer) *coherent.Cluster {
	return strong.ClusterOf(peer.Transport())
}
