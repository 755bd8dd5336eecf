package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/gofrs/flock"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// A partial is a download that outlasts its run. Beside the output are the bytes so far, and a
// note of what they are the start of.
type partial struct {
	out  *output
	path string // of the bytes
	lock *flock.Flock
	// request stands for the URL and the header, which may hold secrets.
	request string
}

type partialNote struct {
	Request   string `json:"request"`
	Validator string `json:"validator"`
	Length    int64  `json:"length"`
}

// lockPartial returns the partial download for a request and an output that is a regular file. The caller must close it.
func lockPartial(out *output, req *http.Request) (*partial, error) {
	sum := sha256.New()
	fmt.Fprintln(sum, req.URL, req.Host)
	_ = req.Header.Write(sum) // A hash does not fail.
	path := out.path + ".crowdcache-part"
	p := &partial{out: out, path: path, lock: flock.New(path + ".lock"), request: fmt.Sprintf("%x", sum.Sum(nil))}

	locked, err := p.lock.TryLock()
	if err == nil && !locked {
		err = errors.New("another get is writing " + out.path)
	}
	return p, err
}

func (p *partial) notePath() string { return p.path + ".json" }

// earlier returns the file that an earlier run began, and where to go on. It leaves a last byte to
// ask for, as only an answer shows that the file is still the same.
func (p *partial) earlier() (file policy.File, offset int64, found bool) {
	var note partialNote
	text, _ := os.ReadFile(p.notePath()) // Without one, nothing parses.
	info, err := os.Stat(p.path)
	if err != nil || json.Unmarshal(text, &note) != nil || note.Request != p.request {
		return policy.File{}, 0, false
	}
	offset = min(info.Size(), note.Length-1)
	return policy.File{Validator: note.Validator, Length: note.Length}, offset, offset > 0
}

// begin has the output write a file's bytes here, from an offset on.
func (p *partial) begin(file policy.File, offset int64) error {
	info, err := p.out.file.Stat()
	if err != nil {
		return err
	}
	f, err := os.OpenFile(p.path, os.O_WRONLY|os.O_CREATE, info.Mode().Perm())
	if err != nil {
		return err
	}
	p.out.keepIn(f)
	// The old bytes go before the note changes, so that it is never of others.
	if err := f.Truncate(offset); err != nil {
		return err
	}
	if _, err := f.Seek(offset, io.SeekStart); err != nil {
		return err
	}
	text, _ := json.Marshal(partialNote{Request: p.request, Validator: file.Validator, Length: file.Length}) // It is plain data.
	return os.WriteFile(p.notePath(), text, 0o600)
}

// remove deletes whatever is left of the download.
func (p *partial) remove() {
	_ = os.Remove(p.path)
	_ = os.Remove(p.notePath())
}

func (p *partial) close() {
	_ = os.Remove(p.lock.Path())
	_ = p.lock.Close()
}
