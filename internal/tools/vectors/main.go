// Vectors prints, as JSON, what the Go packages make of fixed and of random input.
// web/test/vectors.test.js gives the browser's reader the same input, and compares.
//
//	go run ./internal/tools/vectors [-seed N]
//
// The output maps each group's name to a list of {"given", "want"}. A string in it has one
// character for each byte, and null stands for a refusal.
package main

import (
	"encoding/json"
	"flag"
	"log"
	"os"
)

// A vector is an input, and what Go makes of it.
type vector struct{ Given, Want any }

type object = map[string]any

func main() {
	seed := flag.Uint64("seed", 1, "the seed of the random input")
	flag.Parse()

	groups := map[string]func(random) []vector{
		"canonical URLs":      canonicalURLs,
		"keys":                keys,
		"site files":          siteFiles,
		"routes":              routes,
		"FMDs":                fmds,
		"FMD signatures":      fmdSignatures,
		"chunks":              chunks,
		"limits":              limits,
		"messages to decode":  messagesToDecode,
		"messages to encode":  messagesToEncode,
		"purges":              purges,
		"proofs":              proofs,
		"records to decode":   recordsToDecode,
		"records to encode":   recordsToEncode,
		"notes":               notes,
		"compressible types":  compressibleTypes,
		"deflated chunks":     deflatedChunks,
		"queries":             queries,
		"pins":                pins,
		"tags":                tags,
		"Cache-Status values": cacheStatuses,
		"views":               views,
		"uses of a copy":      uses,
		"responses":           responses,
	}
	out := object{}
	for name, generate := range groups {
		out[name] = plain(generate(newRandom(*seed, name)))
	}
	check(json.NewEncoder(os.Stdout).Encode(out))
}

// check ends the program if input that is meant to be valid is not.
func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// unless returns value, or nil for a refusal.
func unless(refused bool, value any) any {
	if refused {
		return nil
	}
	return value
}
