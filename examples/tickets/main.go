// Tickets is a box office with three edges, on one SQLite database. Buy a ticket at one edge,
// and no other offers it again, though each answers from its own cache.
//
// A real site runs each node on a machine of its own, with a site file and a key on disk.
package main

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	_ "modernc.org/sqlite"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/sqlcache"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	dir, err := os.MkdirTemp("", "tickets")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	db, err := openSQLite(dir)
	if err != nil {
		return err
	}
	defer db.Close()
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return err
	}

	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	home, site, err := startHome(key, db, crowdcache.Config{Listen: loopback()})
	if err != nil {
		return err
	}
	defer home.Close()

	for _, name := range []string{"north", "east", "west"} {
		edge, err := crowdcache.Join(crowdcache.Config{Site: site, Key: key, Listen: loopback()})
		if err != nil {
			return err
		}
		defer edge.Close()
		cached := sqlcache.Open(edge)
		defer cached.Close()

		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		server := &http.Server{Handler: newShop(name, cached), ReadHeaderTimeout: 10 * time.Second}
		defer server.Close()
		go server.Serve(listener) //nolint:errcheck // It ends with Close.
		fmt.Fprintf(out, "%-5s http://%s/\n", name, listener.Addr())
	}
	fmt.Fprintln(out, "The edges start to cache 10 s after the home starts. Ctrl-C stops them.")
	<-ctx.Done()
	return nil
}

func loopback() []string { return []string{"/ip4/127.0.0.1/tcp/0"} }

func openSQLite(dir string) (*sql.DB, error) {
	return sql.Open("sqlite", "file:"+filepath.Join(dir, "tickets.db")+"?_pragma=journal_mode(wal)&_pragma=busy_timeout(10000)&_txlock=immediate")
}

// startHome starts the node by the database, and returns a site file that names it, which
// cannot be written before the node has an address.
func startHome(key ed25519.PrivateKey, db *sql.DB, cfg crowdcache.Config) (home *crowdcache.Peer, site *crowdcache.Site, err error) {
	const before = `{"site": "tickets", "keys": [%q], "routes": [{"match": "https://tickets.example/*"}]}`
	const siteFile = `{"site": "tickets", "keys": [%q], "strong": {"home": %q}, "routes": []}`
	cfg.Site, err = crowdcache.ParseSite(fmt.Appendf(nil, before, crowdcache.PublicKey(key)))
	if err != nil {
		return nil, nil, err
	}
	home, err = crowdcache.Join(cfg)
	if err != nil {
		return nil, nil, err
	}
	site, err = crowdcache.ParseSite(fmt.Appendf(nil, siteFile, crowdcache.PublicKey(key), home.Status().Addrs[0]))
	if err == nil {
		err = errors.Join(sqlcache.Serve(home, db), home.SetSite(site))
	}
	if err != nil {
		return nil, nil, errors.Join(err, home.Close())
	}
	return home, site, nil
}
