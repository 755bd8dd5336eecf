package bench

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/golang/groupcache"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const smallObjects = 400

func smallName(i int) string { return fmt.Sprint("102400/", i) }

func newGroup() *groupcache.Group {
	return groupcache.NewGroup("bench", 64<<20, groupcache.GetterFunc(func(_ context.Context, name string, sink groupcache.Sink) error {
		return sink.SetBytes(object(name))
	}))
}

func serveGroupcache() {
	l, _ := net.Listen("tcp", "127.0.0.1:0")
	pool, group := groupcache.NewHTTPPoolOpts("http://"+l.Addr().String(), nil), newGroup()
	for i := range smallObjects {
		_ = group.Get(context.Background(), smallName(i), groupcache.ByteViewSink(new(groupcache.ByteView)))
	}
	fmt.Println("at http://" + l.Addr().String())
	log.Fatal(http.Serve(l, pool))
}

// BenchmarkReadBesideGroupcache reads 100 KB objects, each once, that another process
// holds. Both readers keep their copies in memory.
func BenchmarkReadBesideGroupcache(b *testing.B) {
	s, body := newSite(b), object(smallName(0))
	for i := range smallObjects {
		get(b, nil, s.gateway+"/"+smallName(i), body)
	}
	reader := s.reader(b, "").Transport()
	groupcache.NewHTTPPoolOpts("http://reader.invalid", nil).Set(await(b, start(b, []string{roleVariable + "=groupcache"}, os.Args[0]), "at "))
	group := newGroup()

	var ours, theirs []float64
	for i := range smallObjects {
		name, began := smallName(i), time.Now()
		header := get(b, reader, s.URL+"/"+name, body)
		ours = append(ours, float64(time.Since(began).Microseconds()))
		check(b, name, body, header.Get("Cache-Status"), "detail=node")
		time.Sleep(2 * time.Millisecond) // The announcement that follows a read must not slow the other side.

		began, into := time.Now(), body
		swarmtest.Must(b, group.Get(b.Context(), name, groupcache.TruncatingByteSliceSink(&into)))
		theirs = append(theirs, float64(time.Since(began).Microseconds()))
		check(b, name, body, fmt.Sprint(group.Stats.PeerLoads.Get()), fmt.Sprint(i+1))
		time.Sleep(2 * time.Millisecond)
	}
	compare(b, "µs", ours, theirs)
}
