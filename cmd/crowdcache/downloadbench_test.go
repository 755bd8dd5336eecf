//go:build unix

package main

import (
	"cmp"
	"hash/crc32"
	"io"
	"net/http"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func checksum(b *testing.B, body io.Reader) uint32 {
	sum := crc32.NewIEEE()
	if _, err := io.Copy(sum, body); err != nil {
		b.Error(err)
	}
	return sum.Sum32()
}

// downloadTogether returns how long it takes until each URL has given the whole file.
func downloadTogether(b *testing.B, want uint32, urls []string) time.Duration {
	began := time.Now()
	var readers sync.WaitGroup
	for _, url := range urls {
		readers.Go(func() {
			resp, err := http.Get(url + "/a")
			if err != nil {
				b.Error(err)
				return
			}
			defer resp.Body.Close()
			if checksum(b, resp.Body) != want {
				b.Error("a wrong body from", url)
			}
		})
	}
	readers.Wait()
	http.DefaultClient.CloseIdleConnections()
	return time.Since(began)
}

// BenchmarkTenPeers has ten processes start one download of 1 GB together, from an origin of 200 Mbit/s, at
// the shipped defaults. It takes ten minutes, most of which go to the same ten downloads without crowdcache.
func BenchmarkTenPeers(b *testing.B) {
	const peers = 10
	binary := build(b)
	newFile := func() *swarmtest.File { return &swarmtest.File{Length: 1e9, Link: rate.NewLimiter(200e6/8, 256<<10)} }
	want := checksum(b, newFile().Open())

	var plain time.Duration
	b.Run("plain", func(b *testing.B) {
		origin := swarmtest.NewOrigin(b, false, newFile().ServeHTTP)
		var urls []string
		for range peers {
			urls = append(urls, origin.URL)
		}
		plain = downloadTogether(b, want, urls)
		reportMetrics(b, map[string]float64{"seconds": plain.Seconds()})
	})
	for _, trust := range []string{"signed", "members"} {
		b.Run(trust, func(b *testing.B) {
			file := newFile()
			c := newCluster(b, "", trust, file.ServeHTTP)
			c.binary = binary
			if trust == "signed" {
				c.join("--key", c.key)
			}
			var urls []string
			for range peers {
				urls = append(urls, c.join().gateway)
			}
			took := downloadTogether(b, want, urls)

			var mostMB float64
			for _, p := range c.running {
				swarmtest.Must(b, cmp.Or(p.Process.Signal(syscall.SIGTERM), p.Wait()))
				mostMB = max(mostMB, residentMB(p.Cmd))
			}
			reportMetrics(b, map[string]float64{
				"seconds": took.Seconds(), "times-sooner": plain.Seconds() / took.Seconds(), "copies": file.Copies(), "peak-MB": mostMB,
			})
		})
	}
}
