// Package emulator runs a flash crowd in one process. In most scenarios the nodes are the
// product's own, and only their links are replaced, by package memnet. method.go says for
// each scenario what is real and what is a model.
package emulator

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/tools/liar"
)

// Config describes a run. [Defaults] gives one to start from.
type Config struct {
	Scenario string  `json:"scenario"`
	Peers    int     `json:"peers"`
	Rate     float64 `json:"rate"` // requests a second, or 0 for all at once
	Size     int     `json:"size"` // of the object, or the median one
	Seed     uint64  `json:"seed"`

	Serves  int    `json:"serves"`
	Reshare bool   `json:"reshare"`
	Trust   string `json:"trust"`
	// Sign has the origin sign, where otherwise a witness does.
	Sign bool `json:"sign"`

	// Beta and Eviction are the site's, for node groups.
	Beta     int    `json:"beta"`
	Eviction string `json:"eviction"`
	// Requests is how many the coherent scenario makes.
	Requests int `json:"-"`
	// Variant is which of a scenario's designs is running.
	Variant string `json:"variant,omitempty"`

	RTT         time.Duration `json:"-"`
	Loss        float64       `json:"loss"`
	OriginDelay time.Duration `json:"-"`
	// Prefill fills routing tables as a long-running swarm's would be, where
	// otherwise every node joins for real.
	Prefill bool `json:"prefilled"`

	// URL is an origin of the user's own, in place of the built-in one.
	URL string `json:"url,omitempty"`
	// OriginInMemory reaches the built-in origin without sockets, so that a test can run on a virtual clock.
	OriginInMemory bool `json:"-"`
}

// The links, in bits a second.
const (
	nodeUplink    = 1e9
	browserUplink = 20e6
)

// Of the browsers scenario.
const (
	browsersPerNode  = 100
	meanStay         = 10 * time.Second
	unreachableShare = 0.2
)

// Of the hostile scenario.
const (
	hostileShare = 0.2
	// attackers of each kind are at work, which keeps their CPU use from deciding the result.
	attackers, attackInterval = 10, 100 * time.Millisecond
)

// Of the mashup scenario.
const (
	mashupObjects            = 1000
	minLifetime, maxLifetime = 5, 60 // seconds
)

// Scenarios returns the names of the scenarios.
func Scenarios() []string {
	return []string{"paper", "burst", "browsers", "mashup", "churn", "hostile", "purge", "regional", "groups", "coherent"}
}

// Defaults returns a scenario's own configuration.
func Defaults(scenario string) Config {
	c := Config{
		Scenario: scenario, Peers: 10_000, Rate: 200, Size: 100 << 10, Seed: 1,
		Serves: 20, Reshare: true, Trust: "signed", Beta: 4, Eviction: "lru",
	}
	switch scenario {
	case "burst":
		c.Peers, c.Rate, c.OriginDelay = 1000, 0, 500*time.Millisecond
	case "browsers", "purge":
		c.RTT = 50 * time.Millisecond
	case "mashup":
		c.Size = 20 << 10
	case "regional":
		c.Rate = 240
	case "groups":
		c.Size, c.RTT, c.Trust, c.Serves, c.Beta = 500_000, 60*time.Millisecond, "members", 1_000_000, 6
		c.SetPeers(5)
	case "coherent":
		c.Peers, c.Rate, c.Size, c.Requests = 9, 150, 1<<10, 12_000
	}
	return c
}

// SetPeers sets Peers, and what follows from that by default.
func (c *Config) SetPeers(n int) {
	c.Peers = n
	if c.Scenario == "groups" {
		c.Rate = min(12, 240/float64(max(n, 1))) // which two cores can hash
	}
}

// Nodes returns how many of the peers are nodes.
func (c Config) Nodes() int {
	if c.Scenario == "browsers" {
		return max(c.Peers/browsersPerNode, 1)
	}
	return c.Peers
}

// Check names the flag at fault, as each field is one.
func (c Config) Check() error {
	const mostMemory = 16 << 30
	switch {
	case !slices.Contains(Scenarios(), c.Scenario):
		return fmt.Errorf("--scenario: there is no %q; use one of %s", c.Scenario, strings.Join(Scenarios(), ", "))
	case c.Peers < 2 || c.Peers > 100_000:
		return errors.New("--peers: write a number from 2 to 100000")
	case c.Rate < 0 || math.IsNaN(c.Rate) || math.IsInf(c.Rate, 0) || c.Rate > 0 && float64(c.Peers)/c.Rate > 86_400:
		return errors.New("--rate: write requests a second, enough to finish in a day, or 0 for all at once")
	case c.Size < 1 || c.Size > storeSize/2:
		return errors.New("--size: write a size of up to 32MiB")
	case int64(c.Size)*int64(c.Peers) > mostMemory:
		return errors.New("every peer keeps its own copy, and that would take over 16 GiB; lower --peers or --size")
	case c.Serves < 1 || c.Serves > 1_000_000:
		return errors.New("--serves: write a number from 1 to 1000000")
	case c.RTT < 0 || c.RTT > 10*time.Second:
		return errors.New("--rtt: write a time of up to 10s, such as 50ms")
	case !(c.Loss >= 0 && c.Loss < 1):
		return errors.New("--loss: write a share below 1, such as 0.01")
	case c.Beta < 0 || c.Beta > 1_000_000:
		return errors.New("--beta: write a number from 0 to 1000000")
	case c.URL != "" && (c.Sign || c.Scenario == "mashup" || c.variants() != nil):
		return errors.New("--url is one object at an origin that does not have this run's key; drop it, or --sign and the mashup, regional, groups and coherent scenarios")
	case c.URL != "" && c.Scenario == "purge":
		return errors.New("the purge scenario changes the object at its own origin; drop --url")
	case c.Scenario == "regional":
		return c.checkRegional()
	case c.Scenario == "groups":
		return c.checkGroups()
	case c.Scenario == "coherent":
		return c.checkCoherent()
	}
	return nil
}

// An object is one thing that the origin serves.
type object struct {
	size     int
	lifetime time.Duration
}

// A visit is one peer's request.
type visit struct {
	at           time.Duration
	peer, object int
	// For a browser:
	stay        time.Duration
	unreachable bool
}

// A plan is all that the seed decides.
type plan struct {
	objects []object
	visits  []visit
	// The leaving nodes vanish at leaveAt, if there are any.
	leaving map[int]bool
	leaveAt time.Duration
	lies    map[int]liar.Lie // by node
}

func newPlan(c Config, random *rand.Rand) plan {
	if c.Scenario == "groups" {
		return groupsPlan(c, random)
	}
	p := plan{objects: []object{{c.Size, time.Hour}}}
	pick := func() int { return 0 }
	if c.Scenario == "mashup" {
		p.objects, pick = catalogue(c.Size, random)
	}

	peers := random.Perm(c.Peers)
	switch c.Scenario {
	case "browsers":
		peers = slices.DeleteFunc(peers, func(i int) bool { return i < c.Nodes() })
	case "churn":
		// Node 0 is the site's own, and stays. A node that has gone asks for nothing.
		p.leaving = map[int]bool{}
		for _, i := range random.Perm(c.Peers - 1)[:c.Peers/2] {
			p.leaving[i+1] = true
		}
		half := c.Peers / 2
		peers = append(peers[:half], slices.DeleteFunc(peers[half:], func(i int) bool { return p.leaving[i] })...)
		p.leaveAt = c.due(half)
	case "hostile":
		p.lies = map[int]liar.Lie{}
		for n, i := range random.Perm(c.Peers - 1)[:int(float64(c.Peers)*hostileShare)] {
			p.lies[i+1] = liar.Lies()[n%len(liar.Lies())]
		}
	}
	for i, peer := range peers {
		p.visits = append(p.visits, visit{
			at: c.due(i), peer: peer, object: pick(),
			stay: time.Duration(random.ExpFloat64() * float64(meanStay)), unreachable: random.Float64() < unreachableShare,
		})
	}
	return p
}

func (c Config) due(request int) time.Duration {
	return time.Duration(float64(request) / cmp.Or(c.Rate, math.Inf(1)) * float64(time.Second))
}

// catalogue returns objects whose sizes spread evenly on a log scale, over 16 times
// the median either way, and a chooser among them by Zipf's law with exponent 1.
func catalogue(median int, random *rand.Rand) (objects []object, pick func() int) {
	for range mashupObjects {
		objects = append(objects, object{
			size:     min(max(int(float64(median)*math.Pow(16, 2*random.Float64()-1)), 1), storeSize/2),
			lifetime: time.Duration(minLifetime+random.IntN(maxLifetime-minLifetime+1)) * time.Second,
		})
	}
	return objects, zipf(mashupObjects, 1, random)
}

// zipf returns a chooser among n ranks. That of math/rand takes no exponent below 1.
func zipf(n int, exponent float64, random *rand.Rand) func() int {
	cumulative, total := make([]float64, n), 0.0
	for rank := range cumulative {
		total += math.Pow(float64(rank+1), -exponent)
		cumulative[rank] = total
	}
	return func() int {
		i, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		return i
	}
}

// leastFetches is what one perfect cache would ask of the origin.
func (p plan) leastFetches() (n int) {
	expiry := map[int]time.Duration{}
	for _, v := range p.visits {
		if until, fetched := expiry[v.object]; !fetched || v.at >= until {
			expiry[v.object] = v.at + p.objects[v.object].lifetime
			n++
		}
	}
	return n
}
