package crowdcache_test

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"

	"github.com/crowdcache/crowdcache"
)

// An origin signs its response, one peer fetches it, and a second gets it from
// the first.
func Example() {
	mux := http.NewServeMux()
	origin := httptest.NewServer(mux)
	defer origin.Close()

	_, key, _ := ed25519.GenerateKey(nil)
	site, _ := crowdcache.ParseSite(fmt.Appendf(nil,
		`{"site": "news", "keys": [%q], "waitMs": 10000, "routes": [{"match": "%s/*", "maxAge": 60}]}`,
		crowdcache.PublicKey(key), origin.URL))
	signed, _ := crowdcache.Sign(site, key, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("the origin is asked")
		fmt.Fprint(w, "hello")
	}))
	mux.Handle("/", signed)

	first, _ := crowdcache.Join(crowdcache.Config{Site: site, Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	defer first.Close()
	second, _ := crowdcache.Join(crowdcache.Config{Site: site, ClientOnly: true, Bootstrap: first.Status().Addrs})
	defer second.Close()

	for _, peer := range []*crowdcache.Peer{first, second} {
		client := &http.Client{Transport: peer.Transport()}
		resp, err := client.Get(origin.URL + "/story")
		if err != nil {
			fmt.Println(err)
			return
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		fmt.Println(string(body))
	}
	// Output:
	// the origin is asked
	// hello
	// hello
}

func ExamplePeer_Handler() {
	site, err := crowdcache.LoadSite("site.json")
	if err != nil {
		log.Fatal(err)
	}
	peer, err := crowdcache.Join(crowdcache.Config{Site: site, Data: "data"})
	if err != nil {
		log.Fatal(err)
	}
	defer peer.Close()
	log.Print(http.ListenAndServe("127.0.0.1:8080", peer.Handler(&url.URL{Scheme: "https", Host: "example.com"})))
}
