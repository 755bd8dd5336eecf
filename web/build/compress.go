package main

import (
	"bytes"
	"fmt"
	"io"
	"path"

	"github.com/andybalholm/brotli"
	"github.com/foobaz/go-zopfli/zopfli"
	"github.com/klauspost/compress/gzip"
)

// compressAll returns each file as NAME.br and NAME.gz, and prints their sizes.
func compressAll(files map[string][]byte) (map[string][]byte, error) {
	compressed := map[string][]byte{}
	for name, data := range files {
		br := compress(data, func(w io.Writer) io.WriteCloser {
			return brotli.NewWriterOptions(w, brotli.WriterOptions{Quality: brotli.BestCompression, LGWin: 23})
		})
		gz, err := bestGzip(name, data)
		if err != nil {
			return nil, fmt.Errorf("compressing %s: %w", name, err)
		}
		compressed[name+".br"] = br
		compressed[name+".gz"] = gz
		fmt.Printf("%-34s %9d bytes, %8d gzip, %7d brotli\n", name, len(data), len(gz), len(br))
	}
	return compressed, nil
}

// bestGzip uses Zopfli for a script. It saves some 3%, and is too slow for the engine's module.
func bestGzip(name string, data []byte) ([]byte, error) {
	if path.Ext(name) != ".js" {
		return compress(data, func(w io.Writer) io.WriteCloser {
			z, _ := gzip.NewWriterLevel(w, gzip.BestCompression) // The level is valid.
			return z
		}), nil
	}
	var out bytes.Buffer
	options := zopfli.DefaultOptions()
	options.NumIterations = 50
	if err := zopfli.GzipCompress(&options, data, &out); err != nil {
		return nil, err
	}
	return out.Bytes(), checkGzip(out.Bytes(), data)
}

// checkGzip returns an error unless some bytes decompress to others.
func checkGzip(compressed, data []byte) error {
	r, err := gzip.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return err
	}
	again, err := io.ReadAll(r)
	if err == nil && !bytes.Equal(again, data) {
		return gzip.ErrChecksum
	}
	return err
}

func compress(data []byte, writer func(io.Writer) io.WriteCloser) []byte {
	var out bytes.Buffer
	w := writer(&out)
	_, _ = w.Write(data) // A buffer does not fail.
	_ = w.Close()
	return out.Bytes()
}
