package swarmtest

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// A File is served at every path as by a file server, with ranges and a strong ETag. Its bytes
// are made as they are read, so it may be of any length.
type File struct {
	Length int64
	// Link, if set, limits all responses together, in bytes a second.
	Link *rate.Limiter
	// Version decides the bytes, and is the ETag.
	Version atomic.Int64
	// Sent counts the bytes of the bodies.
	Sent atomic.Int64
}

// Open returns the present version's bytes.
func (f *File) Open() *io.SectionReader { return f.open(f.Version.Load()) }

func (f *File) open(version int64) *io.SectionReader {
	block, _ := aes.NewCipher(binary.BigEndian.AppendUint64(make([]byte, 8), uint64(version))) // The key has 16 bytes.
	return io.NewSectionReader(keystream{block}, 0, f.Length)
}

// Bytes returns those of the present version from one offset to another.
func (f *File) Bytes(from, to int64) []byte {
	data := make([]byte, to-from)
	_, _ = f.Open().ReadAt(data, from) // It reads all that there is.
	return data
}

// Copies returns what has been sent, in lengths of the file.
func (f *File) Copies() float64 { return float64(f.Sent.Load()) / float64(f.Length) }

func (f *File) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	version := f.Version.Load()
	if w.Header().Get("Cache-Control") == "" {
		w.Header().Set("Cache-Control", "public, max-age=300")
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", strconv.Quote(strconv.FormatInt(version, 10)))
	http.ServeContent(fileWriter{ResponseWriter: w, file: f, request: r}, r, "", time.Time{}, f.open(version))
}

type fileWriter struct {
	http.ResponseWriter
	file    *File
	request *http.Request
}

func (w fileWriter) Write(p []byte) (int, error) {
	if link := w.file.Link; link != nil {
		if err := link.WaitN(w.request.Context(), len(p)); err != nil {
			return 0, err
		}
	}
	w.file.Sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

type keystream struct{ block cipher.Block }

func (k keystream) ReadAt(p []byte, offset int64) (int, error) {
	stream := cipher.NewCTR(k.block, binary.BigEndian.AppendUint64(make([]byte, 8), uint64(offset/aes.BlockSize)))
	skipped := make([]byte, offset%aes.BlockSize)
	stream.XORKeyStream(skipped, skipped)
	clear(p)
	stream.XORKeyStream(p, p)
	return len(p), nil
}
