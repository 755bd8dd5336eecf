//go:build unix

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	soakTime, soakPeers, soakObjects = 10 * time.Minute, 20, 300
	// An object changes once a period, which is also its lifetime.
	soakPeriod = 10 * time.Second
)

func soakVersion(t time.Time) int64 { return t.UnixNano() / int64(soakPeriod) }

// soakBody is from 1 KB to 512 KB. Every other object never changes.
func soakBody(object int, version int64) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(object, version*int64(object%2)))
	body := make([]byte, 1000<<(object%10))
	_, _ = rand.NewChaCha8(seed).Read(body)
	return body
}

// startsOld reports whether a peer begins the soak as the last release.
func startsOld(peer int) bool { return peer%4 == 3 }

// BenchmarkSoak loads 20 processes for ten minutes, five of them the last release. Half are killed or
// stopped, and restarted, one every 5 s. In the last quarter a restart upgrades. The steady new ones must not grow.
func BenchmarkSoak(b *testing.B) {
	lastRelease := os.Getenv("LAST_RELEASE")
	if lastRelease == "" {
		b.Fatal("LAST_RELEASE must name the last release's binary. `make soak` builds it.")
	}
	c := newCluster(b, "", "signed", func(w http.ResponseWriter, r *http.Request) {
		object, _ := strconv.Atoi(r.URL.Path[1:])
		version := soakVersion(time.Now())
		w.Header().Set("Cache-Control", fmt.Sprint("max-age=", soakPeriod.Seconds()))
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version*int64(object%2)))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(soakBody(object, version)))
	})
	current := build(b)
	start := func(isOld bool, data string, flags ...string) *process {
		c.binary = current
		if isOld {
			c.binary = lastRelease
		}
		return c.start(data, flags...)
	}
	var peers [soakPeers]atomic.Pointer[process]
	peers[0].Store(start(false, b.TempDir(), "--key", c.key, "--store-size", "16MiB"))
	flags := []string{"--bootstrap", peers[0].Load().status().Addrs[0], "--store-size", "16MiB"}
	for i := 1; i < soakPeers; i++ {
		peers[i].Store(start(startsOld(i), b.TempDir(), flags...))
	}

	ctx, cancel := context.WithTimeout(b.Context(), soakTime)
	defer cancel()
	var wg sync.WaitGroup
	var requests, wrong, failed atomic.Int64
	for range 4 {
		wg.Go(func() {
			popular := rand.NewZipf(rand.New(rand.NewPCG(rand.Uint64(), 0)), 1.2, 1, soakObjects-1)
			for task.Sleep(ctx, 80*time.Millisecond) {
				i := rand.IntN(soakPeers)
				requests.Add(1)
				if right, err := soakRead(peers[i].Load(), int(popular.Uint64())); err == nil && !right {
					wrong.Add(1)
				} else if err != nil && i < soakPeers/2 {
					failed.Add(1)
					b.Log(err)
				}
			}
		})
	}

	var samples [][3]float64
	var measured []*process
	for i := range soakPeers / 2 {
		if !startsOld(i) {
			measured = append(measured, peers[i].Load())
		}
	}
	upgradeFrom := time.Now().Add(soakTime * 3 / 4)
	for task.Sleep(ctx, 5*time.Second) {
		i := soakPeers/2 + rand.IntN(soakPeers/2)
		stopped := peers[i].Load()
		_ = stopped.Process.Signal([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[rand.IntN(2)])
		_ = stopped.Wait()
		peers[i].Store(start(startsOld(i) && time.Now().Before(upgradeFrom), stopped.Args[3], flags...))
		samples = append(samples, meanUse(measured))
	}
	wg.Wait()

	// The second quarter is the baseline, as the first is spent filling stores and tables.
	quarter := len(samples) / 4
	for j, name := range []string{"resident-bytes", "goroutines", "files"} {
		var early, late float64
		for i := range quarter {
			early, late = early+samples[quarter+i][j], late+samples[3*quarter+i][j]
		}
		b.ReportMetric(late/float64(quarter), name)
		b.ReportMetric(late/early, name+"-growth")
		if late/early > 1.15 {
			b.Errorf("%s grew %.2f times", name, late/early)
		}
	}
	b.ReportMetric(float64(requests.Load()), "requests")
	b.ReportMetric(float64(len(c.origin.Seen())), "origin")
	b.ReportMetric(float64(len(samples)), "restarts")
	if wrong.Load()+failed.Load() > 0 {
		b.Errorf("%d bodies were wrong or too old, and %d requests to a steady peer failed", wrong.Load(), failed.Load())
	}
}

// meanUse returns the memory, goroutines and open files of an average peer.
func meanUse(peers []*process) (use [3]float64) {
	for _, p := range peers {
		for i, name := range []string{"process_resident_memory_bytes", "go_goroutines", "process_open_fds"} {
			use[i] += p.metric(name) / float64(len(peers))
		}
	}
	return use
}

// soakRead reports whether a peer gives a version of the object that may still be fresh.
func soakRead(p *process, object int) (right bool, err error) {
	oldest := soakVersion(time.Now().Add(-soakPeriod - time.Second))
	resp, err := p.c.client.Get(fmt.Sprint(p.gateway, "/", object))
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		return false, fmt.Errorf("the status is %s", resp.Status)
	}
	for version := oldest; version <= soakVersion(time.Now()); version++ {
		right = right || bytes.Equal(body, soakBody(object, version))
	}
	return right, err
}
