package group_test

import (
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// listed counts those of a range of objects that the follower knows of.
func (p *pair) listed(from, to int) (n int) {
	for i := from; i < to; i++ {
		n += len(p.group.Listings(key(i)))
	}
	return n
}

func TestALongLedgerIsCutToItsLatest4096Objects(t *testing.T) {
	inPair(t, func(p *pair) {
		for _, from := range []int{0, 4096} {
			for i := from; i < from+4096; i++ {
				p.set(i, object(i))
			}
			p.settle()
			if older, latest := p.listed(0, from), p.listed(from, from+4096); older != 0 || latest != 4096 {
				p.Errorf("the follower knows %d of the latest objects, and %d of %d older ones", latest, older, from)
			}
		}
	})
}

func TestAnObjectOver64MiBIsNotReported(t *testing.T) {
	inPair(t, func(p *pair) {
		for i, length := range []int64{64 << 20, 64<<20 + 1} {
			f := object(i)
			f.Body.Length = length
			p.set(i, f)
		}
		updates, _ := p.updates()
		for _, u := range updates {
			p.group.Apply("holder", u.Holdings)
		}
		if p.listed(0, 1) != 1 || p.listed(1, 2) != 0 {
			p.Errorf("%d of 64 MiB are listed, and %d longer", p.listed(0, 1), p.listed(1, 2))
		}
	})
}

func TestAFollowerKeeps8MiBOfAMembersMetadata(t *testing.T) {
	// Each FMD counts as 16 KiB: its header's value, and this much for the rest.
	const objects, rest = 8 << 20 / (16 << 10), 512 + 32 + len("x") + 16
	for extra, want := range []int{objects, objects - 1} {
		inPair(t, func(p *pair) {
			news := new(wire.Holdings)
			for i := range objects {
				f := object(i)
				f.Header = map[string][]string{"x": {strings.Repeat("a", 16<<10-rest)}}
				news.Held = append(news.Held, wire.Listing{FMD: f})
			}
			news.Held[0].FMD.Header["x"][0] += strings.Repeat("a", extra)
			p.group.Apply("holder", news)
			if got := p.listed(0, objects); got != want {
				p.Errorf("at %d bytes over it keeps %d objects, want %d", extra, got, want)
			}
		})
	}
}
