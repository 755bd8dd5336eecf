package purge

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// Times are in milliseconds from an epoch, and now is an hour after that.
func at(ms int) time.Time { return time.UnixMilli(1e12 + int64(ms)) }

const now = 3_600_000

func target(n int) digest.Key { return digest.Query{URL: fmt.Sprint(n)}.Key("") }

func copyOf(n, made int) *fmd.FMD { return &fmd.FMD{Key: target(n), Made: at(made)} }

type signer struct {
	site *site.Site
	key  ed25519.PrivateKey
}

func newSigner(t *testing.T) signer {
	key, public := swarmtest.Key()
	return signer{swarmtest.Site(t, fmt.Sprintf(`{"site": "a", "keys": [%q], "routes": [{"match": "https://a.example/*"}]}`, public)), key}
}

func (s signer) purge(n, ms int) wire.Purge { return wire.NewPurge(s.site, s.key, target(n), at(ms)) }

func (s signer) add(b *Book, purges ...wire.Purge) (news int, valid bool) {
	added, valid := b.Add(s.site, at(now), purges)
	return len(added), valid
}

// filled returns a book in which target n was purged at n. It skips the signatures, which take seconds.
func filled(count int) *Book {
	b := new(Book)
	for n := 1; n <= count; n++ {
		b.insert(wire.Purge{Target: target(n), At: at(n).UnixMilli()}, at(now))
	}
	return b
}

func TestAReplayLeavesNewerContentAlone(t *testing.T) {
	s, b := newSigner(t), new(Book)
	s.add(b, s.purge(1, 100), s.purge(2, 500))
	if news, valid := s.add(b, s.purge(1, 100), s.purge(1, 50)); news != 0 || !valid {
		t.Errorf("replays gave %d, %t", news, valid)
	}
	if !b.Covers(copyOf(1, 100)) || b.Covers(copyOf(1, 101)) || b.Covers(copyOf(3, 0)) {
		t.Error("it must cover its own target, up to its own time")
	}
	s.add(b, s.purge(1, 200))
	if !b.Covers(copyOf(1, 101)) || b.Has(s.purge(1, 100)) {
		t.Error("a later purge has not replaced it")
	}
}

func TestAnyOfACopysTagsCoversIt(t *testing.T) {
	s, b := newSigner(t), new(Book)
	tag, _ := policy.TagTarget("b")
	s.add(b, wire.NewPurge(s.site, s.key, tag, at(100)))
	for tags, want := range map[string]bool{"b": true, "a\tb c": true, "a,b": true, "ab B": false} {
		f := copyOf(1, 0)
		f.Header = (policy.Header{"surrogate-key": {"x", tags}})
		if b.Covers(f) != want {
			t.Errorf("%q: want %t", tags, want)
		}
	}
}

func TestOnlyTheSitesKeyPurges(t *testing.T) {
	s := newSigner(t)
	redated, retargeted, elsewhere := s.purge(1, 1), s.purge(2, 100), *s.site
	redated.At, retargeted.Target, elsewhere.Name = at(100).UnixMilli(), target(1), "b"
	for name, p := range map[string]wire.Purge{
		"redated": redated, "retargeted": retargeted, "unsigned": {Target: target(1), At: redated.At},
		"another key's": newSigner(t).purge(1, 100), "another site's": signer{&elsewhere, s.key}.purge(1, 100),
		"from the future": s.purge(1, now+61_000),
	} {
		b := new(Book)
		if news, valid := s.add(b, p); news > 0 || valid || b.Covers(copyOf(1, 0)) {
			t.Errorf("a purge that is %s was taken", name)
		}
	}
}

// While a key is brought in, some nodes have it and others not yet.
func TestAnUnknownKeysPurgeHidesNoOther(t *testing.T) {
	s := newSigner(t)
	if news, valid := s.add(new(Book), s.purge(1, now+61_000), newSigner(t).purge(2, 200), s.purge(3, 100)); news != 1 || valid {
		t.Errorf("got %d, %t", news, valid)
	}
}

func TestAFullBookCoversAllThatItForgets(t *testing.T) {
	s, b := newSigner(t), filled(Capacity-1)
	if b.Covers(copyOf(0, 0)) {
		t.Error("there is a horizon before the book is full")
	}
	s.add(b, s.purge(-1, now), s.purge(-2, now))
	if len(b.byTarget) != Capacity || b.byTarget[target(1)] != nil || !b.Covers(copyOf(1, 1)) || !b.Covers(copyOf(0, 2)) || b.Covers(copyOf(0, 3)) {
		t.Error("the horizon is not at the earliest purge left")
	}
	if news, _ := s.add(b, s.purge(1, 1)); news > 0 {
		t.Error("what it forgot is news again")
	}
}

func TestBooksReconcile(t *testing.T) {
	const count = 2*wire.MaxPurges + 1
	full := filled(count)
	missed := func(b *Book, since int) (purges []wire.Purge) {
		pages := full.Answer(b.Request(at(since).UnixMilli()))
		for i, page := range pages {
			purges = append(purges, page.Purges...)
			if page.More != (i < len(pages)-1) || len(page.Purges) > wire.MaxPurges {
				t.Errorf("page %d has %d, and More is %t", i, len(page.Purges), page.More)
			}
		}
		return purges
	}
	if all := missed(new(Book), 0); len(all) != count || all[0].Target != target(count) {
		t.Errorf("an empty book got %d, or not the latest first", len(all))
	}
	if same, late := missed(filled(count), 0), missed(new(Book), count-9); len(same) != 0 || len(late) != 10 {
		t.Errorf("an equal book got %d, and one that wants ten %d", len(same), len(late))
	}
	full.insert(wire.Purge{Target: target(7), At: at(now).UnixMilli()}, at(now))
	got := missed(filled(count), 0)
	if len(got) > count/16 || !slices.ContainsFunc(got, func(p wire.Purge) bool { return p.Target == target(7) }) {
		t.Errorf("for one purge made again it got %d, or not that one", len(got))
	}
}

func TestTheFirstReplyHasAtMostWhatWasAskedFor(t *testing.T) {
	const count = wire.MaxPurges + 10
	b := filled(count)
	for most, want := range map[int][]int{3: {3, wire.MaxPurges, 7}, count: {wire.MaxPurges, 10}} {
		replies := b.Answer(&wire.RequestPurges{Most: most})
		var got []int
		for _, reply := range replies {
			got = append(got, len(reply.Purges))
		}
		if !slices.Equal(got, want) || !replies[0].More || replies[0].Purges[0].Target != target(count) {
			t.Errorf("with at most %d the replies have %v, or the first lacks More or the latest", most, got)
		}
	}
	if replies := filled(3).Answer(&wire.RequestPurges{Most: 3}); replies[0].More {
		t.Error("More is set, and none was left out")
	}
}

func TestARetiredKeysPurgesAreDropped(t *testing.T) {
	retired, kept, b := newSigner(t), newSigner(t), new(Book)
	retired.add(b, retired.purge(1, 100))
	kept.add(b, kept.purge(2, 100))
	b.Prune(kept.site)
	if told := b.Answer(new(wire.RequestPurges))[0].Purges; len(told) != 1 || b.Covers(copyOf(1, 0)) || !b.Covers(copyOf(2, 0)) {
		t.Errorf("it has %v", told)
	}
}
