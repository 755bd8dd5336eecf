package emulator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/cmplx"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// Of the groups scenario, after section 4 of the paper by Murata, Kunichika and Katto.
const (
	groupObjects, groupRoom, groupExponent = 40, 10, 0.6
	// The paper has 80, by when the stores have only just filled and copying has barely begun.
	requestsPerNode = 240
	groupSize       = 8 // a site's default
)

func (c Config) checkGroups() error {
	switch {
	case c.Peers > 200 || int64(c.Peers)*c.storeSize() > 16<<30:
		return errors.New("groups takes up to 200 peers, and 16 GiB for their stores; lower --peers or --size")
	case c.Rate == 0:
		return errors.New("--rate: in groups, write the requests a second at each node")
	case c.Trust != "members" || c.Sign || !c.Reshare:
		return errors.New("most variants of groups have no DHT on which to find a witness or a lease; drop --trust, --sign and --reshare")
	case c.RTT < 10*time.Millisecond:
		return errors.New("--rtt: groups go by round trips, so write 10ms or more")
	}
	return nil
}

func groupsPlan(c Config, random *rand.Rand) plan {
	p := plan{objects: slices.Repeat([]object{{c.Size, time.Hour}}, groupObjects)}
	pick := zipf(groupObjects, groupExponent, random)
	for i := range c.Peers * requestsPerNode {
		p.visits = append(p.visits, visit{at: c.due(i) / time.Duration(c.Peers), peer: random.IntN(c.Peers), object: pick()})
	}
	return p
}

func (c Config) storeSize() int64 {
	if c.Scenario != "groups" {
		return storeSize
	}
	const block = 4 << 10 // A store spends whole ones, and one on the record.
	each := int64(c.Size/chunk.Size*chunk.Size + (c.Size%chunk.Size+block-1)/block*block + block)
	return groupRoom*each + each/2
}

// scatter returns a place for a node, so that any two are from one to five thirds of
// c.RTT apart. The paper's are from 60 to 100 ms, and its origin at 120.
func (c Config) scatter(random *rand.Rand) complex128 {
	return cmplx.Rect(float64(c.RTT)/3*math.Sqrt(random.Float64()), 2*math.Pi*random.Float64())
}

func (c Config) originRTT() time.Duration {
	if c.Scenario == "groups" {
		return 2 * c.RTT
	}
	return c.RTT
}

// placement returns the fields of the site file's "placement".
func (c Config) placement() string {
	size, beta := groupSize, c.Beta
	switch c.Variant {
	case "none", "dht", "icp":
		size = 0
	case "groups":
		beta = 1_000_000
	}
	return fmt.Sprintf(`"replicas": %t, "groupSize": %d, "beta": %d, "eviction": %q`, c.Scenario != "groups", size, beta, c.Eviction)
}

func (c Config) usesDHT() bool { return c.Scenario != "groups" || c.Variant == "dht" }

// search returns what a node has in place of the DHT. Under ICP that is a query to each of
// the nodes that a group would have; the first hit wins, and a miss waits for them all.
func (c Config) search(self *memnet.Host, all []*memnet.Host) func(context.Context, *wire.Want, func(wire.Listing) bool) {
	var neighbours []*memnet.Host
	if c.Variant == "icp" {
		neighbours = slices.DeleteFunc(slices.Clone(all), func(h *memnet.Host) bool { return h == self })
		slices.SortFunc(neighbours, func(a, b *memnet.Host) int { return cmp.Compare(self.RTT(a.Machine), self.RTT(b.Machine)) })
		neighbours = neighbours[:min(len(neighbours), groupSize)]
	}
	return func(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var wg sync.WaitGroup
		defer wg.Wait()
		defer cancel()
		m, replies := &wire.RequestFMD{Want: *want}, make(chan wire.Listing, len(neighbours))
		for _, other := range neighbours {
			wg.Go(func() { replies <- query(ctx, self, other, m) })
		}
		for range neighbours {
			if l := <-replies; l.FMD != nil && accept(l) {
				return
			}
		}
	}
}

func query(ctx context.Context, from, to *memnet.Host, m *wire.RequestFMD) (l wire.Listing) {
	if from.Connect(ctx, *host.InfoFromHost(to)) != nil {
		return l
	}
	s, err := from.NewStream(ctx, to.ID(), wire.Protocol)
	if err != nil {
		return l
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	_ = wire.Write(s, m) // Then the read fails too, which is a miss.
	reply, _ := wire.Read(s)
	if found, ok := reply.(*wire.ReplyFMD); ok {
		l = found.Listing
	}
	return l
}

// loadSpread is about what each node has sent from its store, to its own callers and to
// others. It returns the standard deviation and the most, both over the mean.
func (r *run) loadSpread() (deviation, busiest float64) {
	loads := make([]int64, len(r.nodes))
	for i, o := range r.outcomes {
		if o.Source == policy.FromLocal {
			loads[r.plan.visits[i].peer] += o.size
		}
	}
	var total int64
	for i, n := range r.nodes {
		loads[i] += n.Stats().Uploaded
		total += loads[i]
	}
	mean := float64(max(total, 1)) / float64(len(loads))
	for _, load := range loads {
		deviation += math.Pow(float64(load)/mean-1, 2) / float64(len(loads))
	}
	return math.Sqrt(deviation), float64(slices.Max(loads)) / mean
}
