package main

import (
	"slices"

	"github.com/crowdcache/crowdcache/digest"
)

func canonicalURLs(r random) (vectors []vector) {
	urls := []string{
		"", "/path", "//a.test/", "ftp://a.test/", "http:/a.test", "http://", "http:///path", "http://:80/",
		"http://a.test", "HTTP://A.Test:80", "https://a.test:443/", "https://a.test:80/", "http://a.test:443/",
		"http://a.test:/", "http://a.test:080/", "http://a.test:0/", "http://a.test:65535/", "http://a.test:65536/",
		"http://a.test:+80/", "http://a.test:8:8/", "http://user@a.test/", "http://a.test\\@b.test/", "http://a_b.test./",
		"http://[::1]/", "http://[::ABCD]:80/", "http://[::1]:81", "http://[]/", "http://[::1/", "http://[::1%25eth0]/",
		"http://\u212a.test/", "http://é.test/", "http://a.test/café?é=à", "http://a.test/a b", "http://a.test/\x7f",
		"http://a.test/\n", "http://a.test/# \n", "http://a.test#x?y", "http://a.test?", "http://a.test?x=/y",
		"http://a.test/?utm=1", "http://a.test/?utm=1&", "http://a.test/?utm=x;id=7", "http://a.test/?&&", "http://a.test/??",
	}
	for range 500 {
		url := pick(r, "http", "https", "HTTPS") + "://" + pick(r, "a.test", "A.B.test", "127.0.0.1", "[2001:DB8::1]") +
			pick(r, "", "", ":", ":80", ":443", ":8080") + r.path() + r.query() + pick(r, "", "", "#", "#top?utm")
		urls = append(urls, url, string(r.mutate([]byte(url))))
	}
	for _, url := range urls {
		ignored := pick(r, nil, []string{"utm"}, []string{"utm", "id", ""})
		canonical, err := digest.CanonicalURL(url, func(name string) bool { return slices.Contains(ignored, name) })
		vectors = append(vectors, vector{object{"url": url, "ignored": ignored}, unless(err != nil, canonical)})
	}
	return vectors
}

func (r random) path() string {
	return "/" + r.join(3, "/", "a", "b", "ab", "A", "static", "app.js", "", ".", "%41", "%7e", "%2f", "%c3%A9",
		"%", "%4", "%zz")
}

func (r random) query() string {
	return pick(r, "", "?"+r.join(3, "&", "utm", "utm=1", "utm_source=x", "UTM=1", "id=7", "v=2", "utm=x;id=7", "=",
		"", "q=a?b/%7E"))
}

func keys(r random) (vectors []vector) {
	// The lengths are those at which a varint grows.
	for _, length := range append([]int{0, 127, 128, 16383, 16384}, r.Perm(200)...) {
		q := digest.Query{Method: pick(r, "GET", "POST", ""), URL: "https://a.test" + r.path(),
			Header: map[string][]string{}, Body: r.bytes(length)}
		var headers [][2]string
		names := []string{"accept", "accept-language", "cookie", "x-a", "x_a", "x1"}
		for _, i := range r.Perm(len(names))[:r.IntN(len(names))] {
			value := string(r.bytes(pick(r, 0, 5, 130)))
			q.Header[names[i]] = []string{value}
			headers = append(headers, [2]string{names[i], value})
		}
		name := r.siteName()
		given := object{"site": name, "method": q.Method, "url": q.URL, "headers": headers, "body": q.Body}
		vectors = append(vectors, vector{given, object{"key": q.Key(name), "field": q.Key(name).String()}})
	}
	return vectors
}
