package zone_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/coord"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
)

// A space is nodes that reach each other's maps through the wire encoding.
type space struct {
	*testing.T
	random   *rand.Rand
	nodes    map[wire.PeerID]*zone.Map
	landmark wire.Contact
}

func inSpace(t *testing.T, test func(*space)) {
	for seed := range uint64(3) {
		synctest.Test(t, func(t *testing.T) {
			s := &space{T: t, random: rand.New(rand.NewPCG(seed, 0)), nodes: map[wire.PeerID]*zone.Map{}}
			s.landmark = wire.Contact{ID: "landmark", At: coord.Centre()}
			s.nodes[s.landmark.ID] = zone.New(s.ask)
			s.join(s.landmark)
			test(s)
		})
	}
}

func (s *space) ask(_ context.Context, to wire.Contact, m *wire.Zone) (*wire.Zone, error) {
	carry := func(m *wire.Zone) *wire.Zone {
		time.Sleep(10 * time.Millisecond)
		decoded, _ := wire.Decode(wire.Append(nil, m))
		return decoded.(*wire.Zone)
	}
	if s.nodes[to.ID] == nil {
		return nil, errors.New("gone")
	}
	return carry(s.nodes[to.ID].Answer(carry(m))), nil
}

func (s *space) point() wire.Point {
	return wire.Point{X: coord.Centre().X + s.random.IntN(400_000), Y: coord.Centre().Y + s.random.IntN(400_000)}
}

func (s *space) join(c wire.Contact) {
	s.nodes[c.ID].Join(s.Context(), c, true, []wire.Contact{s.landmark})
}

// add has n nodes join, each some time after the one before began to.
func (s *space) add(n int, apart time.Duration, place func() wire.Point) {
	var all []wire.Contact
	for range n {
		c := wire.Contact{ID: wire.PeerID(fmt.Sprint(s.random.Uint64())), At: place()}
		s.nodes[c.ID], all = zone.New(s.ask), append(all, c)
	}
	var wg sync.WaitGroup
	for _, c := range all {
		wg.Go(func() { s.join(c) })
		time.Sleep(apart)
	}
	wg.Wait()
}

func (s *space) beat(times int) {
	for range times {
		time.Sleep(zone.Heartbeat)
		var wg sync.WaitGroup
		for _, z := range s.nodes {
			wg.Go(func() { z.Mend(s.Context()) })
		}
		wg.Wait()
	}
}

// check has messages go from every owner to some points, and returns the owners.
func (s *space) check() (owners []wire.Contact) {
	s.Helper()
	for _, z := range s.nodes {
		if v := z.View(); v.Owns {
			owners = append(owners, v.Self)
		}
	}
	for _, from := range owners {
		for range 10 {
			target, at := s.point(), from
			for next, goes := at, true; goes; next, goes = s.nodes[at.ID].View().Next(target) {
				at = next
				if s.nodes[at.ID] == nil {
					s.Fatalf("a message went to %s, which has left", at.ID)
				}
			}
			if slices.ContainsFunc(owners, func(c wire.Contact) bool { return c.At.To(target) < at.At.To(target) }) {
				s.Fatalf("a message from %s stopped short at %s", from.ID, at.ID)
			}
		}
	}
	return owners
}

func TestZonesCoverTheSpaceAsNodesJoinAndLeave(t *testing.T) {
	inSpace(t, func(s *space) {
		s.add(100, time.Second, s.point)
		if owners := s.check(); len(owners) < 80 {
			s.Errorf("only %d own a zone", len(owners))
		}
		for _, id := range slices.Sorted(maps.Keys(s.nodes))[:30] {
			delete(s.nodes, id)
		}
		s.beat(3)
		s.check()
	})
}

func TestNodesThatJoinAtOnceAgree(t *testing.T) {
	inSpace(t, func(s *space) {
		s.add(80, 0, s.point)
		s.beat(3)
		s.check()
	})
}

func TestNodesInOnePlaceShareAZoneAndATenantTakesItOver(t *testing.T) {
	inSpace(t, func(s *space) {
		here := s.point()
		s.add(20, 0, func() wire.Point { return wire.Point{X: here.X + 2000*s.random.IntN(2), Y: here.Y} })
		s.beat(2)
		owners := s.check()
		if len(owners) != 2 {
			s.Fatalf("there are %d owners", len(owners))
		}

		delete(s.nodes, slices.MinFunc(owners, func(a, b wire.Contact) int { return int(a.At.To(here) - b.At.To(here)) }).ID)
		for _, z := range s.nodes {
			s.join(z.View().Self)
		}
		s.beat(1)
		if owners := s.check(); len(owners) != 2 {
			s.Errorf("then there are %d", len(owners))
		}
	})
}

func TestOnAGridAZoneHasFourNeighbours(t *testing.T) {
	var around []wire.Contact
	for i := range 25 {
		around = append(around, wire.Contact{ID: wire.PeerID(rune('a' + i)), At: wire.Point{X: 20_000 * (1 + i%5), Y: 20_000 * (1 + i/5)}})
	}
	var ids []wire.PeerID
	for _, c := range zone.Borders(around[12].At, around) {
		ids = append(ids, c.ID)
	}
	slices.Sort(ids)
	if !slices.Equal(ids, []wire.PeerID{"h", "l", "n", "r"}) {
		t.Error(ids)
	}
}
