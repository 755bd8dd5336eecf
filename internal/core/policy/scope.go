package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A purge's target is a hash, so the home of the strong reads cannot tell which route it names, and
// voids every table. To spare it that, a purge of a URL comes with more targets: one that marks it as
// scoped, and one for each of its route's tables. If those are lost, the home only voids too much.

// ScopeTargets returns the targets that go with that of a URL.
func ScopeTargets(s *site.Site, url string, target digest.Key) []digest.Key {
	route := StrongRoute(s, url)
	if s.Strong.Home == "" || route != nil && len(route.Tables) == 0 {
		return nil
	}
	targets := []digest.Key{scopedTarget(target)}
	if route != nil {
		for _, table := range route.Tables {
			targets = append(targets, tableTarget(table))
		}
	}
	return targets
}

// PurgedTables returns the tables that some targets void, or else reports that they void all.
func PurgedTables(s *site.Site, targets []digest.Key) (tables []string, all bool) {
	unexplained := map[digest.Key]bool{}
	for _, target := range targets {
		unexplained[target] = true
	}
	for _, target := range targets {
		if mark := scopedTarget(target); unexplained[mark] {
			delete(unexplained, mark)
			delete(unexplained, target)
		}
	}
	for _, route := range s.Routes {
		for _, table := range route.Tables {
			if slices.Contains(targets, tableTarget(table)) {
				delete(unexplained, tableTarget(table))
				tables = append(tables, table)
			}
		}
	}
	return tables, len(unexplained) > 0
}

func scopedTarget(target digest.Key) digest.Key {
	return digest.Query{Method: "SCOPED", Body: target[:]}.Key("")
}

func tableTarget(table string) digest.Key {
	return digest.Query{Method: "TABLE", URL: strings.ToLower(table)}.Key("")
}
