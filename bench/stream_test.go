package bench

import (
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const largeName = "100000000/0"

func serveLibp2p() {
	h, err := libp2p.New(libp2p.ListenAddrStrings(swarmtest.Loopback))
	if err != nil {
		log.Fatal(err)
	}
	body := object(largeName)
	h.SetStreamHandler("/bench", func(s network.Stream) {
		_, _ = s.Write(body)
		_ = s.Close()
	})
	fmt.Printf("at %s/p2p/%s\n", h.Addrs()[0], h.ID())
	select {}
}

func streamToFile(b *testing.B, h host.Host, server peer.ID) {
	file, err := os.Create(filepath.Join(b.TempDir(), "body"))
	swarmtest.Must(b, err)
	defer file.Close()
	stream, err := h.NewStream(b.Context(), server, "/bench")
	swarmtest.Must(b, err)
	defer stream.Close()
	_, err = io.Copy(file, stream)
	swarmtest.Must(b, err)
}

// BenchmarkThroughputBesideLibp2p moves 100 MB between two processes over TCP. The plain
// stream goes from memory to memory. The holder has its slices on disk, and the reader either
// keeps one there too, or has a store too small for it. Where it keeps one, a second plain stream
// goes into a file, which shows what the disk alone costs.
func BenchmarkThroughputBesideLibp2p(b *testing.B) {
	const rounds = 9
	s, body := newSite(b), object(largeName)
	get(b, nil, s.gateway+"/"+largeName, body)
	requests := len(s.Seen())
	server, err := peer.AddrInfoFromString(await(b, start(b, []string{roleVariable + "=libp2p"}, os.Args[0]), "at "))
	swarmtest.Must(b, err)
	h, err := libp2p.New(libp2p.NoListenAddrs)
	swarmtest.Must(b, err)
	defer h.Close()
	swarmtest.Must(b, h.Connect(b.Context(), *server))
	rate := func(began time.Time) float64 { return float64(len(body)) / 1e6 / time.Since(began).Seconds() }

	for _, mode := range []string{"streamed", "kept"} {
		b.Run(mode, func(b *testing.B) {
			var ours, theirs, toFile []float64
			for range rounds {
				reader := s.reader(b, map[string]string{"kept": b.TempDir()}[mode])
				began := time.Now()
				header := get(b, reader.Transport(), s.URL+"/"+largeName, body)
				ours = append(ours, rate(began))
				check(b, largeName, body, header.Get("Cache-Status"), "detail=node")
				swarmtest.Must(b, reader.Close())

				began = time.Now()
				stream, err := h.NewStream(b.Context(), server.ID, "/bench")
				swarmtest.Must(b, err)
				_, err = io.ReadFull(stream, body)
				theirs = append(theirs, rate(began))
				swarmtest.Must(b, err)
				check(b, largeName, body, "", "")
				_ = stream.Close()

				if mode == "kept" {
					began = time.Now()
					streamToFile(b, h, server.ID)
					toFile = append(toFile, rate(began))
				}
			}
			if mode == "kept" {
				b.ReportMetric(median(toFile), "theirs-to-file-MB/s")
			}
			s.Expect(b, requests)
			compare(b, "MB/s", ours, theirs)
		})
	}
}
