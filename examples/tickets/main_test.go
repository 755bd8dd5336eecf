package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestThreeEdgesSellEachSeatOnce(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithCancel(t.Context())
	printed, out := io.Pipe()
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx, out); err != nil {
			t.Error(err)
		}
		out.Close()
	})
	defer running.Wait()
	defer stop()
	var urls []string
	for lines := bufio.NewScanner(printed); len(urls) < 3 && lines.Scan(); {
		urls = append(urls, strings.Fields(lines.Text())[1])
	}
	go io.Copy(io.Discard, printed) //nolint:errcheck // It ends with the pipe.
	expect := func(seats string) {
		for _, url := range urls {
			resp, err := http.Get(url)
			swarmtest.Must(t, err)
			page, _ := io.ReadAll(resp.Body)
			resp.Body.Close()
			if !strings.Contains(string(page), ">"+seats+" left") {
				t.Errorf("%s has %s", url, page)
			}
		}
	}

	expect("3")
	var sold atomic.Int64
	var buyers sync.WaitGroup
	for i := range 9 {
		buyers.Go(func() {
			if resp, err := http.Post(urls[i%3]+"buy/1", "", nil); err == nil {
				resp.Body.Close()
				if resp.StatusCode == http.StatusOK {
					sold.Add(1)
				}
			}
		})
	}
	buyers.Wait()
	if sold.Load() != 3 {
		t.Errorf("%d were sold", sold.Load())
	}
	expect("0")
}
