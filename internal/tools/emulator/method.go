package emulator

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A Method says how far a run's figures can be taken for the product's.
type Method struct {
	// Real has the product's code that ran, and Modelled what stood in for the rest.
	Real     []string `json:"real"`
	Modelled []string `json:"modelled"`
	// Settings has those that differ from the shipped ones.
	Settings []string `json:"settings"`
}

func (m Method) notes() []string {
	settings := "none"
	if len(m.Settings) > 0 {
		settings = strings.Join(m.Settings, "; ")
	}
	return []string{
		"Real: " + strings.Join(m.Real, "; ") + ".",
		"Modelled: " + strings.Join(m.Modelled, "; ") + ".",
		"Settings that differ from the shipped ones: " + settings + ".",
	}
}

// method describes a run of real nodes.
func (s *swarm) method() Method {
	c := s.cfg
	m := Method{
		Real:     []string{"each node's engine, store and messages", "the origin's HTTP"},
		Modelled: []string{"the links, which have no encryption, no slow start and no limit on downloads"},
		Settings: changedSettings(s.site),
	}
	m.Settings = append(m.Settings, "stores of "+humanize.IBytes(uint64(c.storeSize()))+" in memory, not 2 GiB on disk")

	if c.usesDHT() {
		m.Real = append(m.Real, "the DHT")
	} else {
		m.Settings = append(m.Settings, "no DHT walk, lease or hand-over, except in the dht variant")
	}
	if c.Prefill {
		m.Modelled = append(m.Modelled, "joining, as routing tables were pre-filled (--prefill=false has every node join)")
	} else {
		m.Real = append(m.Real, "every node's joining")
	}

	switch c.Scenario {
	case "browsers":
		m.Modelled = append(m.Modelled, "the browsers, which are Go code that asks its node for one object and downloads no shim", "WebRTC")
	case "hostile":
		m.Modelled = append(m.Modelled, "the liars, which are real nodes whose messages are changed on the way")
	case "groups":
		m.Modelled = append(m.Modelled, "ICP, which is no part of the product")
	}
	return m
}

func (g *grid) method() Method {
	return Method{
		Real: []string{"each node's zone geometry and demand tracker"},
		Modelled: []string{
			"the clock",
			"the nodes' places and neighbours",
			"requests, which cross a zone a cycle and are served one a cycle",
			"bytes, which are requests times the object's size; there is no DHT, store or link",
		},
		Settings: changedSettings(g.site),
	}
}

func (t *trial) method() Method {
	m := Method{
		Real: []string{"the home's and the edges' strong reads, leases and messages"},
		Modelled: []string{
			"the links",
			fmt.Sprintf("the database, which takes %v", databaseTime),
			"the callers; there is no engine, DHT, HTTP or SQL",
		},
		Settings: []string{"every edge is admitted without a key"},
	}
	switch {
	case t.uncached:
		m.Settings = append(m.Settings, "no result is kept")
	case !t.adaptive:
		m.Settings = append(m.Settings, fmt.Sprintf("a fixed threshold of %v, not an adaptive one", t.threshold))
	}
	return m
}

// changedSettings compares a run's site file, which has one route, with one that sets nothing.
func changedSettings(s *site.Site) []string {
	shipped, _ := site.Parse("", []byte(`{"site": "shipped", "routes": [{"match": "https://example.com/*"}]}`), nil) // It is valid.
	route, shippedRoute := s.Routes[0], shipped.Routes[0]
	changed := []string{}
	for _, setting := range []struct {
		name           string
		value, shipped any
	}{
		{"waitMs", s.Wait.Milliseconds(), shipped.Wait.Milliseconds()},
		{"leaseWaitMs", s.LeaseWait.Milliseconds(), shipped.LeaseWait.Milliseconds()},
		{"replicas", s.Placement.Replicas, shipped.Placement.Replicas},
		{"groupSize", s.Placement.GroupSize, shipped.Placement.GroupSize},
		{"beta", s.Placement.Beta, shipped.Placement.Beta},
		{"eviction", choose(s.Placement.LFU, "lfu", "lru"), choose(shipped.Placement.LFU, "lfu", "lru")},
		{"trust", choose(route.Members, "members", "signed"), choose(shippedRoute.Members, "members", "signed")},
		{"serves", route.Serves, shippedRoute.Serves},
		{"reshare", route.Reshare, shippedRoute.Reshare},
		{"upper", route.Upper, shippedRoute.Upper},
		{"lower", route.Lower, shippedRoute.Lower},
		{"maxAge", route.MaxAge.Seconds(), shippedRoute.MaxAge.Seconds()},
	} {
		if setting.value != setting.shipped {
			changed = append(changed, fmt.Sprintf("%s %v, not %v", setting.name, setting.value, setting.shipped))
		}
	}
	return changed
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
