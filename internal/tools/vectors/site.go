package main

import (
	"encoding/json"
	"log"
	"maps"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

const multiaddr = "/dns4/n1.test/tcp/4001/p2p/ID"

func (r random) siteName() string { return pick(r, "news", "a b", "café", "新聞📰") }

// siteObject returns a site file with every field.
func (r random) siteObject() object {
	first, _ := r.keyPair()
	second, _ := r.keyPair()
	return object{
		"$schema":   pick[any](r, "./site.schema.json", 1, nil),
		"site":      r.siteName(),
		"keys":      []string{site.FormatKey(first), site.FormatKey(second)}[:r.IntN(3)],
		"bootstrap": []string{multiaddr},
		"placement": object{"landmarks": []string{multiaddr}, "replicas": false, "groupSize": 4, "beta": 2,
			"eviction": "lfu"},
		"strong":      object{"home": multiaddr, "thresholdMs": 40},
		"nodes":       []string{"https://n1.test", "HTTP://N2.test:80/"}[:r.IntN(3)],
		"consent":     pick(r, "page", "ask", "granted"),
		"shim":        r.oneIn(2),
		"turn":        object{"urls": []string{"turn:turn.test:3478"}, "username": "name", "credential": "secret"},
		"waitMs":      pick[json.Number](r, "1", "250", "1.5e3", "600000"),
		"leaseWaitMs": pick[json.Number](r, "0", "2000.0", "600000"),
		"routes":      []object{r.without(r.routeObject(), "match"), r.without(r.routeObject(), "match")},
	}
}

// routeObject returns a route with every field.
func (r random) routeObject() object {
	return object{
		"match":         r.pattern() + pick(r, "", "", "", "?é=*"),
		"methods":       pick(r, []string{"GET"}, []string{"POST", "HEAD", "GET"}),
		"cookies":       []string{"lang", "Theme"}[:r.IntN(3)],
		"headers":       []string{"Accept-Language", "x-a"}[:r.IntN(3)],
		"forward":       []string{"X-Api-Key", "*"}[:r.IntN(3)],
		"ignoreParams":  []string{"utm_*", "ID"}[:r.IntN(3)],
		"maxAge":        pick(r, 0, 60, 31_622_400),
		"pageMaxAge":    pick(r, 0, 30),
		"bypassCookies": []string{"session*", "*"}[:r.IntN(3)],
		"ignoreCookies": []string{"_ga*"}[:r.IntN(2)],
		"serves":        pick(r, 1, 5, 1_000_000),
		"upper":         pick(r, 0, 30),
		"lower":         2,
		"bypass":        r.oneIn(2),
		"reshare":       r.oneIn(2),
		"trust":         pick(r, "signed", "members"),
		"nodes":         []string{"https://n1.test", multiaddr, "https://n2.test//"}[:r.IntN(4)],
		"consistency":   pick(r, "expiry", "strong", "strong"),
		"tables":        []string{"orders"}[:r.IntN(2)],

		"staleIfError":    pick(r, 0, 3600),
		"images":          r.oneIn(3),
		"referer":         r.oneIn(2),
		"slices":          r.oneIn(2),
		"responseHeaders": []string{"X-Next"}[:r.IntN(2)],
	}
}

// without drops about half of the fields that are not required.
func (r random) without(fields object, required ...string) object {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if !slices.Contains(required, name) && r.oneIn(2) {
			delete(fields, name)
		}
	}
	return fields
}

// checkComplete ends the program unless fields has all that the parser knows at the place where
// file has an unknown field. The parser lists them in its error.
func checkComplete(fields object, file string) {
	_, err := site.Parse("site.json", []byte(file), nil)
	_, known, _ := strings.Cut(err.Error(), "use one of: ")
	known, _, _ = strings.Cut(known, "\n")
	if have := strings.Join(slices.Sorted(maps.Keys(fields)), ", "); have != known {
		log.Panicf("the parser knows the fields %q, and the vectors have %q; update internal/tools/vectors/site.go",
			known, have)
	}
}

// siteFiles has only files that Go accepts, as the reader need not refuse all that Go does.
func siteFiles(r random) (vectors []vector) {
	whole, route := r.siteObject(), r.routeObject()
	checkComplete(whole, `{"an unknown field": 0}`)
	checkComplete(route, `{"routes": [{"an unknown field": 0}]}`)
	route["match"], route["consistency"], whole["routes"] = "https://a.test/*", "strong", []object{route}

	for _, text := range []string{
		string(must(json.Marshal(whole))),
		`{"site": "news", "routes": [{"match": "https://a.test"}]}`,
		`{"site": "news", "routes": [], "strong": {"home": "` + multiaddr + `"}}`,
		"\r\n{\"s\\u0069te\":\t\"\\ud83d\\udcf0\\/\",\r\"routes\": [{\"match\": \"https:\\/\\/a.test/*\", \"maxAge\": -0}]}\n",
	} {
		vectors = append(vectors, vector{text, describeSite(must(site.Parse("site.json", []byte(text), nil)))})
	}
	for range 600 {
		valid := must(json.Marshal(r.without(r.siteObject(), "site", "routes")))
		for _, text := range [][]byte{valid, r.mutate(valid)} {
			if s, err := site.Parse("site.json", text, nil); err == nil {
				vectors = append(vectors, vector{site.Text(text), describeSite(s)})
			}
		}
	}
	return vectors
}

func describeSite(s *site.Site) object {
	var described []object
	for _, route := range s.Routes {
		described = append(described, object{
			"match": route.Match, "id": route.ID, "methods": route.Methods, "cookies": route.Cookies,
			"headers": route.Headers, "forward": route.Forward, "ignoreParams": route.IgnoreParams,
			"maxAge": unless(route.Heuristic, route.MaxAge.Seconds()), "serves": route.Serves, "reshare": route.Reshare,
			"images": route.Images, "members": route.Members, "bypass": route.Bypass, "strong": route.Strong, "nodes": route.Nodes,
			"pageMaxAge": route.PageMaxAge.Seconds(), "staleIfError": route.StaleIfError.Seconds(), "bypassCookies": route.BypassCookies,
		})
	}
	return object{
		"name": s.Name, "keys": s.Keys, "nodes": s.Nodes, "routes": described,
		"waitMs": s.Wait.Milliseconds(), "leaseWaitMs": s.LeaseWait.Milliseconds(),
	}
}

// newSite returns a valid site file, and what it says.
func newSite(name string, routes ...object) ([]byte, *site.Site) {
	text := must(json.Marshal(object{"site": name, "routes": routes, "strong": object{"home": multiaddr}}))
	return text, must(site.Parse("site.json", text, nil))
}

func (r random) pattern() string {
	return pick(r, "https://a.test", "https://a.test", "HTTPS://A.test:443", "https://*.a.test", "http://a.test",
		"https://*.a.test:8443") +
		pick(r, "", "/", "/*", "/*", "/**", "/a*", "/a/*", "/*.js", "/*a*b", "/a*a", "/*/*", "/*?", "/*?*",
			"/*?v=*", "/*?*id=7*")
}

func routes(r random) (vectors []vector) {
	add := func(url string, routes ...object) {
		text, s := newSite("news", routes...)
		var want any
		if canonical, err := digest.CanonicalURL(url, nil); err == nil && s.Route(canonical) != nil {
			route := s.Route(canonical)
			want = object{"index": slices.Index(s.Routes, route), "keyedUrl": must(digest.CanonicalURL(url, route.Ignores))}
		}
		vectors = append(vectors, vector{object{"site": text, "url": url}, want})
	}
	for _, dots := range []string{"..", "%2e%2E", ".%2e", "%252e%252e", "%25252e.", "...", ".", "a..", "..a"} {
		for _, before := range []string{"/", "\\", "%2F", "%5c", "%252f", ";", "?"} {
			for _, after := range []string{"", "/admin", "\\admin", "%2fadmin", "%255Cadmin", ";x/admin", "%3Bx", "?x"} {
				add("https://a.test/public/x"+before+dots+after, object{"match": "https://a.test/public/*"})
			}
		}
	}
	for _, url := range []string{
		"https://a.test/", "https://b.a.test/", "https://c.b.a.test/", "https://ba.test/", "https://.a.test/",
		"https://b.a.test./",
		"https://b.a.test:8443/", "https://b.a.test.b.test/", "https://b.test/.a.test/", "https://b.test?.a.test/",
		"https://b.a.test@b.test/",
	} {
		add(url, object{"match": "https://*.a.test/*"})
	}
	for range 1000 {
		var some []object
		for range 4 {
			ignored := pick(r, []string{}, []string{"utm*"}, []string{"*"}, []string{"id", "*_*e"})
			some = append(some, object{"match": r.pattern(), "bypass": r.oneIn(5), "ignoreParams": ignored})
		}
		origin := pick(r, "https://a.test", "https://A.TEST:443", "http://a.test", "https://b.a.test", "https://b.a.test:8443")
		add(origin+r.path()+r.query(), some...)
	}
	return vectors
}
