package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"
)

const (
	maxVisitors = 4
	// A browser that cannot start, as for want of a display, has ended within startTime.
	startTime = 1500 * time.Millisecond
	stopTime  = 3 * time.Second
)

// visitors opens browser windows, each with a new profile. Nothing less is another visitor: a tab
// or a frame would share the site's service worker and caches, and on another port the pages
// would have other URLs. It is safe for concurrent use.
type visitors struct {
	open    chan struct{} // has a value for each browser that is running
	closing context.Context
	cancel  context.CancelFunc
	mu      sync.Mutex // keeps a browser from starting once close waits
	running sync.WaitGroup
}

func newVisitors() *visitors {
	closing, cancel := context.WithCancel(context.Background())
	return &visitors{open: make(chan struct{}, maxVisitors), closing: closing, cancel: cancel}
}

// A window is what a new visitor opens, and where on the screen.
type window struct {
	url         string
	left, width int
}

// add returns once a new visitor's browser seems to have started.
func (v *visitors) add(w window) error {
	select {
	case v.open <- struct{}{}:
	default:
		return fmt.Errorf("%d are open already", maxVisitors)
	}
	ended := make(chan error, 1)
	v.mu.Lock()
	if v.closing.Err() != nil {
		v.mu.Unlock()
		return errors.New("the demo is stopping")
	}
	v.running.Go(func() {
		err := v.browse(w)
		<-v.open
		ended <- err
	})
	v.mu.Unlock()

	select {
	case err := <-ended:
		return err
	case <-time.After(startTime):
		return nil
	}
}

// browse runs a browser until it ends, and removes its profile.
func (v *visitors) browse(w window) error {
	browser, err := findBrowser()
	if err != nil {
		return err
	}
	profile, err := os.MkdirTemp("", "crowdcache-visitor")
	if err != nil {
		return err
	}
	defer os.RemoveAll(profile)

	// The last two keep it from asking for the system's keychain.
	cmd := exec.CommandContext(v.closing, browser, "--user-data-dir="+profile,
		fmt.Sprintf("--window-position=%d,0", w.left), fmt.Sprintf("--window-size=%d,900", w.width),
		"--no-first-run", "--no-default-browser-check", "--password-store=basic", "--use-mock-keychain", w.url)
	// A browser that is killed outright leaves processes that still write to the profile.
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = stopTime
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w", browser, err)
	}
	return nil
}

// close ends the browsers, and waits for them.
func (v *visitors) close() {
	v.mu.Lock()
	v.cancel()
	v.mu.Unlock()
	v.running.Wait()
}

func findBrowser() (string, error) {
	for _, name := range []string{
		"google-chrome", "chromium", "chromium-browser", "microsoft-edge",
		"/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
		"/Applications/Chromium.app/Contents/MacOS/Chromium",
		"/Applications/Microsoft Edge.app/Contents/MacOS/Microsoft Edge",
		filepath.Join(os.Getenv("ProgramFiles"), `Google\Chrome\Application\chrome.exe`),
		filepath.Join(os.Getenv("ProgramFiles(x86)"), `Microsoft\Edge\Application\msedge.exe`),
	} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("found no Chrome, Chromium or Edge")
}
