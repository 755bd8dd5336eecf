package main

import (
	"fmt"
	"io"
	"os"
	"sync"
)

// An accessLog is where --access-log goes. It is safe for concurrent use.
type accessLog struct {
	path   string
	stdout io.Writer

	mu   sync.Mutex
	file *os.File // if path names one
}

func openAccessLog(path string, stdout io.Writer) (*accessLog, error) {
	l := &accessLog{path: path, stdout: stdout}
	if err := l.reopen(); err != nil {
		return nil, fmt.Errorf("--access-log: %w; name a file in a folder that this user can write", err)
	}
	return l, nil
}

// writer returns nil if there is to be no log.
func (l *accessLog) writer() io.Writer {
	switch l.path {
	case "":
		return nil
	case "-":
		return l.stdout
	}
	return l
}

// reopen starts a new file if the old one has been moved away, as logrotate does.
func (l *accessLog) reopen() error {
	if l.path == "" || l.path == "-" {
		return nil
	}
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	l.replace(file)
	return nil
}

func (l *accessLog) close() { l.replace(nil) }

func (l *accessLog) replace(file *os.File) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		_ = l.file.Close() // Nothing is buffered.
	}
	l.file = file
}

func (l *accessLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.file.Write(line)
}
