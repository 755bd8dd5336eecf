package directory_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
)

const term = time.Second

func listing(body string, age time.Duration, signed bool, holders ...wire.PeerID) wire.Listing {
	l := wire.Listing{FMD: &fmd.FMD{Body: chunk.Describe([]byte(body)), Made: time.Now().Add(-age), Expires: time.Now().Add(time.Hour)}}
	if signed {
		l.FMD.Signer = make([]byte, 32)
	}
	for _, id := range holders {
		l.Holders = append(l.Holders, wire.Contact{ID: id})
	}
	return l
}

func expect(t *testing.T, table *directory.Table, want wire.Want, holders string) {
	t.Helper()
	got := "nothing"
	if l, ok := table.Get("reader", &want); ok {
		got = ""
		for _, h := range l.Holders {
			got += string(h.ID)
		}
	}
	if got != holders {
		t.Errorf("listed %q, want %q", got, holders)
	}
}

func TestAnOlderFMDNeverReplacesANewer(t *testing.T) {
	table := newTable()
	table.Put(listing("old", time.Minute, true, "a"))
	table.Put(listing("new", time.Second, true, "b"))
	if table.Put(listing("old", time.Minute, true, "c")) || !table.Put(listing("new", time.Minute, true, "d")) {
		t.Error("only a holder of the newer body is to be taken")
	}
	expect(t, table, wire.Want{}, "db")
}

func TestUnsignedListingsCannotDisplaceSigned(t *testing.T) {
	table := newTable()
	table.Put(listing("real", time.Minute, true, "a"))
	table.Put(listing("fake", 0, false, "x"))
	expect(t, table, wire.Want{Unsigned: true}, "x")
	for i := range 10_000 {
		l := listing("fake", 0, false)
		l.FMD.Key, l.Body = digest.Key{1, byte(i), byte(i >> 8)}, make([]byte, wire.MaxInline)
		table.Put(l)
	}
	expect(t, table, wire.Want{Unsigned: true}, "a") // The flood has pushed out only its own kind.
}

func TestHolders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, l := newTable(), listing("body", 0, true)
		announce := func(id wire.PeerID, gone bool) bool {
			return table.Announce(wire.Contact{ID: id, Addrs: []string{"addr"}}, &wire.Announce{Digest: l.FMD.Body.Digest, Signed: true, Gone: gone})
		}
		if announce("a", false) {
			t.Error("took a holder of an unknown object")
		}
		table.Put(l)
		for id := 'a'; id <= 'z'; id++ {
			announce(wire.PeerID(id), false)
		}
		announce("y", true)
		announce("reader", false)
		expect(t, table, wire.Want{}, "zxwvutsr")

		var want wire.Want
		for _, rest := range []string{"qponmlk", "nothing"} {
			got, _ := table.Get("reader", &want)
			want.Exclude(got)
			expect(t, table, want, rest)
		}
		time.Sleep(wire.HolderLifetime)
		expect(t, table, wire.Want{}, "")
		time.Sleep(time.Hour)
		expect(t, table, wire.Want{}, "nothing")
	})
}

func TestLease(t *testing.T) {
	for name, c := range map[string]struct {
		then func(*directory.Table)
		want map[wire.Ruling]int
	}{
		"published": {func(tb *directory.Table) { tb.Put(listing("body", 0, true)) }, map[wire.Ruling]int{wire.Listed: 5}},
		"released":  {func(tb *directory.Table) { tb.Release("holder", digest.Key{}, false) }, map[wire.Ruling]int{wire.Granted: 1, wire.Taken: 4}},
		"passed":    {func(tb *directory.Table) { tb.Release("holder", digest.Key{}, true) }, map[wire.Ruling]int{wire.Passed: 5}},
		"lapsed":    {func(*directory.Table) {}, map[wire.Ruling]int{wire.Granted: 1, wire.Taken: 4}},
		"renewed, and a stranger passes": {func(tb *directory.Table) {
			tb.Lease(context.Background(), "holder", &wire.Want{}, false)
			tb.Release("stranger", digest.Key{}, true)
		}, map[wire.Ruling]int{wire.Taken: 5}},
	} {
		synctest.Test(t, func(t *testing.T) {
			table := newTable()
			if r := table.Lease(t.Context(), "holder", &wire.Want{}, false); r.Ruling != wire.Granted {
				t.Fatalf("the first to ask got %v", r.Ruling)
			}
			time.Sleep(term / 4)
			rulings := make(chan wire.Ruling)
			for i := range 5 {
				go func() { rulings <- table.Lease(t.Context(), wire.PeerID(fmt.Sprint(i)), &wire.Want{}, true).Ruling }()
			}
			time.Sleep(term / 4)
			c.then(table)
			got := map[wire.Ruling]int{}
			for range 5 {
				got[<-rulings]++
			}
			if fmt.Sprint(got) != fmt.Sprint(c.want) {
				t.Errorf("%s: rulings are %v, want %v", name, got, c.want)
			}
		})
	}
}

func TestNodesStayListedAmongBrowsers(t *testing.T) {
	table := newTable()
	table.Put(listing("body", 0, true, "A", "B", "C"))
	for id := 'a'; id <= 'z'; id++ {
		l := listing("body", time.Minute, true)
		l.Holders = []wire.Contact{{ID: wire.PeerID(id), Browser: true}}
		table.Put(l)
	}
	expect(t, table, wire.Want{}, "zyxwvuCB")
}

func newTable() *directory.Table {
	return directory.New("", term, new(purge.Book), func() time.Duration { return 0 })
}
