// Client fetches a URL through a site's swarm, and says where it came from.
//
//	go run ./examples/client site.json https://example.com/logo.png
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/crowdcache/crowdcache"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: client SITE_FILE URL")
	}
	if err := fetch(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func fetch(siteFile, url string) error {
	site, err := crowdcache.LoadSite(siteFile)
	if err != nil {
		return err
	}
	// A program that keeps running would leave ClientOnly out, and serve others.
	peer, err := crowdcache.Join(crowdcache.Config{Site: site, ClientOnly: true})
	if err != nil {
		return err
	}
	defer peer.Close()
	client := &http.Client{Transport: peer.Transport()}

	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	n, err := io.Copy(io.Discard, resp.Body)
	fmt.Printf("%s, %d bytes, %s\n", resp.Status, n, resp.Header.Get("Cache-Status"))
	return err
}
