package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/crowdcache/crowdcache"
)

const progressInterval = 100 * time.Millisecond

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// A progress is told of a body as it is written, and says how far it has come, and from where.
type progress struct {
	out  io.Writer
	peer *crowdcache.Peer
	// bar is nil unless out is a terminal.
	bar *progressbar.ProgressBar

	began, described time.Time
	resumed, written int64
}

// newProgress takes how much of the file an earlier run got.
func newProgress(out io.Writer, peer *crowdcache.Peer, resumed int64) *progress {
	return &progress{out: out, peer: peer, began: time.Now(), resumed: resumed}
}

// showBar takes the length of the whole file, or -1.
func (p *progress) showBar(length int64) {
	p.bar = progressbar.NewOptions64(length,
		progressbar.OptionSetWriter(p.out),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(),
		progressbar.OptionFullWidth(), progressbar.OptionThrottle(progressInterval),
		progressbar.OptionClearOnFinish(),
	)
	_ = p.bar.Set64(p.resumed) // Its errors are the terminal's.
}

func (p *progress) Write(data []byte) (int, error) {
	p.written += int64(len(data))
	if p.bar == nil {
		return len(data), nil
	}
	if time.Since(p.described) > progressInterval {
		p.described = time.Now()
		p.bar.Describe(fmt.Sprintf("%d%% from peers", 100*p.fromPeers()/max(p.written, 1)))
	}
	_ = p.bar.Add(len(data))
	return len(data), nil
}

// fromPeers leaves out what the peer has handed on and has yet to be written.
func (p *progress) fromPeers() int64 {
	read := p.peer.Status().ReadBytes
	return min(read["node"]+read["peer"]+read["local"], p.written)
}

// finish replaces the bar with one line.
func (p *progress) finish() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	size := func(n int64) string { return humanize.Bytes(uint64(n)) }
	fromPeers := p.fromPeers()
	sources := []string{size(fromPeers) + " from peers", size(p.written-fromPeers) + " from the origin"}
	if p.resumed > 0 {
		sources = append(sources, size(p.resumed)+" from an earlier run")
	}
	fmt.Fprintf(p.out, "%s in %.1f s: %s\n", size(p.resumed+p.written), time.Since(p.began).Seconds(), strings.Join(sources, ", "))
}
