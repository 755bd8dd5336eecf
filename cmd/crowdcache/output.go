package main

import (
	"crypto/rand"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
)

// An output is where a body goes. A regular file is written under another name
// and renamed by commit, so that a failed download never costs the old file.
type output struct {
	io.Writer
	file *os.File
	path string // to rename the file to, if any
	kept bool   // whether the file stays if it is not committed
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

// keepIn has the output go to a file that stays if it is not committed.
func (o *output) keepIn(f *os.File) {
	o.discard()
	o.Writer, o.file, o.kept = f, f, true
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
	if o.path != "" && !o.kept {
		_ = os.Remove(o.file.Name())
	}
}

func printJSON(out io.Writer, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
