package sqlcache_test

import (
	"context"
	"fmt"
	"log"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/sqlcache"
)

// An edge. examples/tickets has a whole site, with the home, that runs in one command.
func Example() {
	site, err := crowdcache.LoadSite("crowdcache.json")
	if err != nil {
		log.Fatal(err)
	}
	key, err := crowdcache.LoadKey("site.key")
	if err != nil {
		log.Fatal(err)
	}
	peer, err := crowdcache.Join(crowdcache.Config{Site: site, Key: key})
	if err != nil {
		log.Fatal(err)
	}
	defer peer.Close()

	db, ctx := sqlcache.Open(peer), sqlcache.Tables(context.Background(), "shows")
	var seats int
	_, err = db.ExecContext(ctx, "UPDATE shows SET seats = seats - 1 WHERE id = $1", 1)
	if err == nil {
		err = db.QueryRowContext(ctx, "SELECT seats FROM shows WHERE id = $1", 1).Scan(&seats)
	}
	fmt.Println(seats, err)
}
