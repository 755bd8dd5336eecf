package directory

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func emptyTable() *Table {
	return New("self", time.Second, new(purge.Book), func() time.Duration { return 0 })
}

func keyNumber(n int) digest.Key { return digest.Key{byte(n), byte(n >> 8)} }

func listingNumber(n int, signed bool) wire.Listing {
	f := &fmd.FMD{Key: keyNumber(n), Made: time.Now(), Expires: time.Now().Add(time.Hour)}
	if signed {
		f.Signer = make([]byte, 32)
	}
	return wire.Listing{FMD: f}
}

func TestATableKeeps32MiBOfSignedListingsAnd32MiBOfUnsigned(t *testing.T) {
	// With these chunks a listing counts as 512 KiB.
	bare := (&entry{Listing: listingNumber(0, false)}).measure()
	ids := make([]chunk.ID, (512<<10-bare)/len(chunk.ID{}))
	table := emptyTable()
	has := func(n int) bool {
		_, found := table.Get("reader", &wire.Want{Key: keyNumber(n), Unsigned: true})
		return found
	}
	firsts := map[bool]int{true: 0, false: 100}
	for signed, first := range firsts {
		for n := range 64 {
			l := listingNumber(first+n, signed)
			l.FMD.Body.IDs = ids
			table.Put(l)
		}
	}
	for signed, first := range firsts {
		if !has(first) {
			t.Errorf("signed (%t): at 32 MiB, the first is gone", signed)
		}
		table.Put(listingNumber(first+64, signed))
		if !has(first) || has(first+1) || !has(first+2) || !has(first+64) {
			t.Errorf("signed (%t): one more did not push out just the least recently used", signed)
		}
	}
}

func browsersAt(node string, count int) (browsers []wire.Contact) {
	for n := range count {
		browsers = append(browsers, wire.Contact{ID: wire.PeerID(fmt.Sprintf("%s%0*d", node, wire.TokenSize, n)), Browser: true})
	}
	return browsers
}

// expectKept lists holders, the oldest first, and checks which of them stay.
func expectKept(t *testing.T, holders, want []wire.Contact) {
	t.Helper()
	table, l := emptyTable(), listingNumber(0, true)
	l.Holders = holders
	table.Put(l)
	got := table.signed.get(l.FMD.Key).listing("reader").Holders
	slices.Reverse(got)
	if !slices.EqualFunc(got, want, func(a, b wire.Contact) bool { return a.ID == b.ID }) {
		t.Errorf("of %d holders it kept %d, want %d: %v", len(holders), len(got), len(want), got)
	}
}

func TestAListingKeepsItsLatest16NodesAnd16Browsers(t *testing.T) {
	var nodes []wire.Contact
	for n := range 17 {
		nodes = append(nodes, wire.Contact{ID: wire.PeerID(fmt.Sprint("node", n))})
	}
	browsers := browsersAt("self", 17)
	full := slices.Concat(nodes[:16], browsers[:16])
	expectKept(t, full, full)
	expectKept(t, slices.Concat(nodes, browsers), slices.Concat(nodes[1:], browsers[1:]))
}

func TestAListingKeepsTheLatest4BrowsersOfEachOtherNode(t *testing.T) {
	a, b := browsersAt("a", 4), browsersAt("b", 5)
	expectKept(t, slices.Concat(a, b), slices.Concat(a, b[1:]))
}

func TestBeyond16384LeasesTheOldestLapses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := emptyTable()
		expect := func(from wire.PeerID, n int, want wire.Ruling) {
			if got := table.Lease(t.Context(), from, &wire.Want{Key: keyNumber(n)}, false).Ruling; got != want {
				t.Fatalf("lease %d for %s: the ruling is %v, want %v", n, from, got, want)
			}
		}
		for n := range 16_384 {
			expect("holder", n, wire.Granted)
		}
		expect("another", 0, wire.Taken) // That makes the second the oldest.
		expect("holder", 16_384, wire.Granted)
		expect("another", 2, wire.Taken)
		expect("another", 1, wire.Granted)
	})
}
