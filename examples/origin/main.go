// Origin serves a folder and signs what peers fetch from it, so that they need
// no witness.
//
//	go run ./examples/origin site.json site.key 127.0.0.1:8000 ./public
package main

import (
	"log"
	"net/http"
	"os"
	"time"

	"github.com/crowdcache/crowdcache"
)

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: origin SITE_FILE KEY_FILE HOST:PORT FOLDER")
	}
	site, err := crowdcache.LoadSite(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	key, err := crowdcache.LoadKey(os.Args[2])
	if err != nil {
		log.Fatal(err)
	}

	files := http.FileServer(http.Dir(os.Args[4]))
	signed, err := crowdcache.Sign(site, key, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		log.Printf("%s %q", r.Method, r.URL)
		w.Header().Set("Cache-Control", "public, max-age=300")
		files.ServeHTTP(w, r)
	}))
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: os.Args[3], Handler: signed, ReadHeaderTimeout: 30 * time.Second}
	log.Fatal(server.ListenAndServe())
}
