package plan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// ByRoute makes the site's routes the contents. A content is a route's match, or a URL that a
// route matches, and those of one route add up. Any other is left out. Each server needs a URL.
func (in *Input) ByRoute(s *site.Site, checkURL func(string) error) error {
	names, demand, samples := in.contents(), in.demand, in.samples
	in.demand, in.samples = map[string]map[string]*big.Rat{}, map[string]sample{}
	var strays []string
	for _, name := range names {
		var route *site.Route
		if i := slices.IndexFunc(s.Routes, func(r *site.Route) bool { return r.Match == name }); i >= 0 {
			route = s.Routes[i]
		} else if url, err := digest.CanonicalURL(name, nil); err == nil {
			route = s.Route(url)
		}
		if route == nil || route.Bypass || route.Strong {
			strays = append(strays, name)
			continue
		}
		for region, amount := range demand[name] {
			if err := in.add(route.Match, region, amount, samples[name]); err != nil {
				return err
			}
		}
	}
	if len(in.demand) == 0 {
		return errors.New(`no content, such as ` + some(strays[:1]) + `, is the "match" of a shared route or a URL that one matches; a node's /demand.csv has them so`)
	} else if len(strays) > 0 {
		in.notef("Left out, as no shared route has them: %s.", some(strays))
	}
	owners := map[string]server{}
	for _, s := range in.servers {
		if other, taken := owners[s.url]; taken {
			return fmt.Errorf("%s: the url is also that of %q; give each server its own", s.where, other.name)
		}
		owners[s.url] = s
		if s.url == "" {
			return fmt.Errorf(`%s: the server %q has no "url"; write where browsers reach it, or its multiaddr`, s.where, s.name)
		} else if err := checkURL(s.url); err != nil {
			return fmt.Errorf("%s: the url is %q; %w", s.where, s.url, err)
		}
	}
	return nil
}

// FillIn returns a site file, which must be valid and in UTF-8, with the "nodes" of each route
// that has demand. All else stays as it was written. The plan is of an input [Input.ByRoute].
func (plan *Plan) FillIn(file []byte) []byte {
	urls := map[string]string{}
	for _, s := range plan.input.servers {
		urls[s.name] = s.url
	}
	var out []byte
	var done int
	routes := members(file, span{0, len(file)})["routes"]
	for _, route := range items(file, routes) {
		fields := members(file, route)
		var match string
		_ = json.Unmarshal(fields["match"].in(file), &match) // The file is valid.
		if _, planned := plan.Contents[match]; !planned {
			continue
		}
		var set []string
		for _, server := range plan.Sets[plan.Assignment[match]] {
			quoted, _ := json.Marshal(urls[server])
			set = append(set, string(quoted))
		}
		text := "[" + strings.Join(set, ", ") + "]"
		at, replaces := fields["nodes"]
		if !replaces {
			at = span{fields["match"].to, fields["match"].to}
			text = "," + gap(file, route, fields["match"]) + `"nodes": ` + text
		}
		out, done = append(append(out, file[done:at.from]...), text...), at.to
	}
	return append(out, file[done:]...)
}

// gap returns a line break and an indent if the field has a line to itself, and else a space.
func gap(file []byte, object, field span) string {
	before := file[object.from:field.from]
	i := bytes.LastIndexByte(before, '\n')
	if i < 0 {
		return " "
	}
	return string(before[i : len(before)-len(bytes.TrimLeft(before[i+1:], " \t"))])
}

// A span is where a JSON value stands in a file.
type span struct{ from, to int }

func (s span) in(file []byte) []byte { return file[s.from:s.to] }

func members(file []byte, object span) map[string]span {
	found := map[string]span{}
	walk(file, object, func(name string, value span) { found[name] = value })
	return found
}

func items(file []byte, list span) (found []span) {
	walk(file, list, func(_ string, value span) { found = append(found, value) })
	return found
}

// walk visits the values in an object or a list.
func walk(file []byte, parent span, visit func(name string, value span)) {
	d := json.NewDecoder(bytes.NewReader(parent.in(file)))
	for open, _ := d.Token(); d.More(); {
		var name string
		if open == json.Delim('{') {
			token, _ := d.Token()
			name, _ = token.(string)
		}
		var raw json.RawMessage
		if d.Decode(&raw) != nil {
			return
		}
		end := parent.from + int(d.InputOffset())
		visit(name, span{end - len(raw), end})
	}
}
