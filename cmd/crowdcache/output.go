package main

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// An output is where a body goes. A regular file is written under another name
// and renamed by commit, so that a failed download never costs the old file.
type output struct {
	io.Writer
	file *os.File
	path string // to rename the file to, if any
}

func openOutput(path string, stdout io.Writer) (*output, error) {
	if path == "" || path == "-" {
		return &output{Writer: stdout}, nil
	}
	mode := os.FileMode(0o666)
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() { // such as /dev/null
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			return &output{Writer: f, file: f}, err
		}
		mode = info.Mode().Perm()
		path, err = filepath.EvalSymlinks(path)
		if err != nil {
			return nil, err
		}
	}
	f, err := os.OpenFile(path+"."+rand.Text()[:6]+".part", os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	return &output{Writer: f, file: f, path: path}, err
}

func (o *output) commit() error {
	if o.file == nil {
		return nil
	}
	if err := o.file.Close(); err != nil || o.path == "" {
		return err
	}
	return os.Rename(o.file.Name(), o.path)
}

// discard removes what was not committed.
func (o *output) discard() {
	if o.file != nil {
		_ = o.file.Close()
	}
	if o.path != "" {
		_ = os.Remove(o.file.Name())
	}
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// withProgress returns the body, with a bar on the terminal that follows it and
// says where it comes from.
func withProgress(resp *http.Response, terminal io.Writer) (body io.Reader, finish func()) {
	length := resp.ContentLength
	if length == 0 || resp.Request.Method == http.MethodHead {
		return resp.Body, func() {}
	}
	statuses := resp.Header.Values("Cache-Status")
	bar := progressbar.NewOptions64(length,
		progressbar.OptionSetWriter(terminal),
		progressbar.OptionSetDescription(strings.TrimPrefix(statuses[len(statuses)-1], "crowdcache; ")),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(),
		progressbar.OptionFullWidth(), progressbar.OptionThrottle(100*time.Millisecond),
	)
	return io.TeeReader(resp.Body, bar), func() {
		_ = bar.Exit()
		fmt.Fprintln(terminal)
	}
}

func printJSON(out io.Writer, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
