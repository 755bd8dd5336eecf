package group_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/group"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func key(i int) digest.Key { return digest.Key{1, byte(i), byte(i >> 8)} }

func object(i int) *fmd.FMD {
	return &fmd.FMD{Key: key(i), Status: 200, Body: chunk.Describe([]byte{byte(i)}), Made: time.Now(), Expires: time.Now().Add(time.Hour)}
}

func candidate(id wire.PeerID, ms time.Duration) group.Candidate {
	return group.Candidate{Contact: wire.Contact{ID: id}, RTT: ms * time.Millisecond}
}

// A pair is a holder, and a follower that has it in its group.
type pair struct {
	*testing.T
	ledger group.Ledger
	held   map[digest.Key]*fmd.FMD
	group  *group.Group
}

func inPair(t *testing.T, test func(*pair)) {
	synctest.Test(t, func(t *testing.T) {
		p := &pair{T: t, held: map[digest.Key]*fmd.FMD{}}
		p.restartFollower()
		test(p)
	})
}

func (p *pair) restartFollower() {
	p.group = group.New("follower")
	p.group.Choose([]group.Candidate{candidate("holder", 1)}, time.Second, 8)
	p.renew()
}

func (p *pair) renew() {
	if _, first := p.ledger.Follow(wire.Contact{ID: "follower"}, p.group.Position("holder")); first {
		for key := range p.held {
			p.ledger.Touch(key)
		}
	}
}

func (p *pair) set(i int, f *fmd.FMD) {
	p.held[key(i)] = f
	if f == nil {
		delete(p.held, key(i))
	}
	p.ledger.Touch(key(i))
}

func (p *pair) updates() ([]group.Update, bool) {
	return p.ledger.Updates(func(key digest.Key) *fmd.FMD { return p.held[key] })
}

// settle delivers updates until there are none, and returns how many changes they had.
func (p *pair) settle() (changes int) {
	for updates, idle := p.updates(); !idle; updates, idle = p.updates() {
		for _, u := range updates {
			m, err := wire.Decode(wire.Append(nil, u.Holdings))
			swarmtest.Must(p, err)
			p.group.Apply("holder", m.(*wire.Holdings))
			p.ledger.Sent("follower", p.group.Position("holder"), nil)
			changes += len(u.Held) + len(u.Gone)
		}
		time.Sleep(time.Second)
	}
	return changes
}

func (p *pair) expectAgreement(upTo int) {
	p.Helper()
	for i := range upTo {
		if listed := len(p.group.Listings(key(i))) > 0; listed != (p.held[key(i)] != nil) {
			p.Fatalf("object %d: listed is %t", i, listed)
		}
	}
}

func TestAFollowerGetsAllAndThenOnlyChanges(t *testing.T) {
	inPair(t, func(p *pair) {
		for i := range 3000 {
			p.set(i, object(i))
		}
		p.settle()
		p.set(0, nil)
		p.set(1, p.held[key(1)])
		p.set(3000, object(3000))
		p.renew()
		if p.settle() != 2 {
			p.Error("more than the two changes were sent")
		}
		p.expectAgreement(3001)
		time.Sleep(time.Hour)
		clear(p.held)
		p.expectAgreement(3001) // Expiry takes no message.
	})
}

func TestAMissedUpdateRepairsItself(t *testing.T) {
	for name, mishap := range map[string]func(*pair, group.Update){
		"it is lost": func(p *pair, _ group.Update) { p.ledger.Sent("follower", nil, errors.New("lost")) },
		"it is lost, and the holder thinks not": func(p *pair, u group.Update) {
			p.ledger.Sent("follower", &wire.Follow{Epoch: u.Epoch, Version: u.To}, nil)
			p.set(3, object(3))
		},
		"so is the last of all": func(p *pair, u group.Update) {
			p.ledger.Sent("follower", &wire.Follow{Epoch: u.Epoch, Version: u.To}, nil)
			p.renew()
		},
		"the follower restarts": func(p *pair, _ group.Update) { p.restartFollower() },
		"the holder restarts with nothing": func(p *pair, _ group.Update) {
			p.ledger = group.Ledger{}
			clear(p.held)
			p.renew()
		},
		"the holder restarts": func(p *pair, _ group.Update) {
			p.ledger = group.Ledger{}
			p.renew()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inPair(t, func(p *pair) {
				p.set(0, object(0))
				p.set(1, object(1))
				p.settle()
				p.set(0, nil)
				p.set(2, object(2))
				updates, _ := p.updates()
				mishap(p, updates[0])
				p.settle()
				p.expectAgreement(4)
			})
		})
	}
}

func TestALongLedgerStartsAgain(t *testing.T) {
	inPair(t, func(p *pair) {
		for i := range 2 * group.MaxHeld {
			p.set(i, object(i))
			if i >= 10 {
				p.set(i-10, nil)
			}
			if i%500 == 0 {
				p.renew()
				p.settle()
			} else if updates, _ := p.updates(); len(updates) > 0 {
				p.ledger.Sent("follower", nil, errors.New("lost"))
			}
		}
		p.settle()
		p.expectAgreement(2 * group.MaxHeld)
	})
}

func TestAFollowerThatDoesNotRenewIsForgotten(t *testing.T) {
	inPair(t, func(p *pair) {
		time.Sleep(4 * group.Renewal)
		p.set(0, object(0))
		if p.settle() > 0 || p.ledger.Touch(key(0)) {
			p.Error("it is still followed")
		}
	})
}

func TestTheGroupIsTheNearestThatAreNearerThanTheOrigin(t *testing.T) {
	g := group.New("self")
	for _, step := range []struct {
		candidates []group.Candidate
		want       string
	}{
		{[]group.Candidate{candidate("a", 120), candidate("b", 90)}, "b"},
		{[]group.Candidate{candidate("b", 90), candidate("c", 50), candidate("d", 70)}, "cd"},
		{[]group.Candidate{candidate("c", 50), candidate("d", 72), candidate("e", 69)}, "cd"},
	} {
		g.Choose(step.candidates, 100*time.Millisecond, 2)
		got := ""
		for _, m := range g.Members() {
			got += string(m.ID)
		}
		if got != step.want {
			t.Errorf("of %v it is %q", step.candidates, got)
		}
	}
}

func TestOneOfTwoCopiesIsSpareUntilItIsEarned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, groups := object(0), map[wire.PeerID]*group.Group{}
		for self, other := range map[wire.PeerID]wire.PeerID{"a": "b", "b": "a"} {
			groups[self] = group.New(self)
			groups[self].Choose([]group.Candidate{candidate(other, 1)}, time.Second, 1)
			groups[self].Apply(other, &wire.Holdings{Epoch: 1, To: 1, Held: []wire.Listing{{FMD: f}}})
		}
		g, other := groups["a"], groups["b"]
		if g.Redundant(f.Key) == other.Redundant(f.Key) || g.Redundant(key(1)) || g.SkipsStore(object(1), 2) {
			t.Fatal("not just one copy is spare")
		}
		if other.Redundant(f.Key) {
			g = other
		}
		for i, want := range []bool{true, true, true, true, false} {
			if i == 2 {
				time.Sleep(time.Minute)
			}
			if g.SkipsStore(f, 2) != want || g.Redundant(f.Key) != want {
				t.Errorf("at read %d it borrows: %t", i, !want)
			}
		}
	})
}
