// Command web runs the example pages: a site, a third party that it mashes up, and a node.
// Run it in this folder once the pages are built, as "make examples" does.
package main

import (
	"bytes"
	"crypto/ed25519"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/crowdcache/crowdcache"
)

// The pages and the site file name these too.
const (
	siteAddr       = "127.0.0.1:8000"
	thirdPartyAddr = "127.0.0.1:8001"
	nodeAddr       = "127.0.0.1:4080"
)

func main() {
	sitePath := flag.String("site", "crowdcache.json", "the site file")
	plain := flag.Bool("plain", false, "run no node, and so no shim")
	plates := flag.Int("plates", 3, "the pages of the app's atlas, of 200 KB each")
	flag.Parse()
	log.SetFlags(0)
	log.Fatal(run(*sitePath, *plates, *plain))
}

func run(sitePath string, plates int, plain bool) error {
	template, err := os.ReadFile(sitePath)
	if err != nil {
		return err
	}
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	siteFile := bytes.Replace(template, []byte("PUBLIC-KEY"), []byte(crowdcache.PublicKey(key)), 1)

	sent := new(meter)
	site, err := newSite(siteFile, plates, sent)
	if err != nil {
		return err
	}
	handlers := map[string]http.Handler{siteAddr: site, thirdPartyAddr: sent.count(newThirdParty())}
	if !plain {
		node, err := join(siteFile, key)
		if err != nil {
			return err
		}
		defer node.Close()
		handlers[nodeAddr] = node.WebHandler()
	}
	return serve(handlers)
}

// join starts a node that takes browsers, and is the site's witness.
func join(siteFile []byte, key ed25519.PrivateKey) (*crowdcache.Peer, error) {
	site, err := crowdcache.ParseSite(siteFile)
	if err != nil {
		return nil, err
	}
	return crowdcache.Join(crowdcache.Config{
		Site:   site,
		Key:    key,
		Listen: []string{"/ip4/127.0.0.1/tcp/0"},
		Web:    &crowdcache.Web{URL: "http://" + nodeAddr},
	})
}

// serve serves each handler at its address, until one fails.
func serve(handlers map[string]http.Handler) error {
	failed := make(chan error, len(handlers))
	for addr, handler := range handlers {
		listener, err := net.Listen("tcp", addr)
		if err != nil {
			return fmt.Errorf("%w; the examples need this port, so stop what has it", err)
		}
		server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
		go func() { failed <- server.Serve(listener) }()
	}
	fmt.Println("Open http://" + siteAddr + "/")
	return <-failed
}
