package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// The short flags are curl's. Each variable starts with CROWDCACHE_GET, since
// CROWDCACHE_DATA is a peer's folder and must never be posted.
type getCmd struct {
	swarmFlags
	URL       string   `arg:"" help:"What to fetch."`
	Output    string   `short:"o" env:"CROWDCACHE_GET_OUTPUT" placeholder:"FILE" help:"Write to this file, which is replaced only once the whole body has come. If that fails, the same command goes on from where it stopped."`
	Include   bool     `short:"i" env:"CROWDCACHE_GET_INCLUDE" help:"Write the status line and headers before the body."`
	Header    []string `short:"H" env:"CROWDCACHE_GET_HEADER" sep:"none" placeholder:"LINE" help:"Send a header, as \"Name: value\". Repeatable."`
	Cookie    []string `short:"b" env:"CROWDCACHE_GET_COOKIE" sep:"none" placeholder:"PAIRS" help:"Send cookies, as \"name=value; other=value\". Repeatable."`
	Data      []string `short:"d" env:"CROWDCACHE_GET_DATA" sep:"none" placeholder:"DATA" help:"POST this body; @FILE reads a file, and @- standard input. Several are joined with &."`
	Request   string   `short:"X" env:"CROWDCACHE_GET_REQUEST" placeholder:"METHOD" help:"Use this method."`
	Location  bool     `short:"L" env:"CROWDCACHE_GET_LOCATION" help:"Follow redirects."`
	Fail      bool     `short:"f" env:"CROWDCACHE_GET_FAIL" help:"Write nothing and fail if the status is 400 or above."`
	Silent    bool     `short:"s" env:"CROWDCACHE_GET_SILENT" help:"Say nothing of the progress, or of where the bytes came from."`
	Explain   bool     `env:"CROWDCACHE_GET_EXPLAIN" help:"Print each step, and why the response is or is not shared. The body is written only with --output."`
	Integrity string   `env:"CROWDCACHE_GET_INTEGRITY" placeholder:"DIGEST" help:"Pin the body, as sha256-BASE64. Any peer's copy will then do, and any other body fails."`
}

// AfterApply checks the flags.
func (g *getCmd) AfterApply() error {
	if _, err := parseURL(g.URL); err != nil {
		return err
	}
	for _, line := range g.Header {
		if name, value, ok := strings.Cut(line, ":"); !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return fmt.Errorf(`--header: %q is not a header; write "Name: value"`, line)
		}
	}
	for _, pairs := range g.Cookie {
		if !strings.Contains(pairs, "=") || !httpguts.ValidHeaderFieldValue(pairs) {
			return fmt.Errorf(`--cookie: %q is not a cookie; write "name=value" (cookie files are not read)`, pairs)
		}
	}
	if g.Request != "" && !httpguts.ValidHeaderFieldName(g.Request) {
		return fmt.Errorf("--request: %q is not a method; write one such as POST", g.Request)
	}
	if g.Integrity != "" {
		if _, err := policy.ParsePin(g.Integrity); err != nil {
			return fmt.Errorf("--integrity: %w", err)
		}
	}
	return g.validate()
}

func (g *getCmd) Run(ctx context.Context, c console) (err error) {
	cfg, err := g.config(c)
	if err != nil {
		return err
	}
	req, err := g.request(ctx, c.in)
	if err != nil {
		return err
	}
	stdout := c.out
	if g.Explain {
		steps := &explainer{out: c.out, start: time.Now()}
		cfg.Log, stdout, g.Silent = slog.New(steps), io.Discard, true
		defer steps.verdict()
	}
	out, err := openOutput(g.Output, stdout)
	if err != nil {
		return fmt.Errorf("--output: %w; name a file in a folder that this user can write", err)
	}
	defer out.discard()

	d := &download{req: req, out: out, withHeader: g.Include, fail: g.Fail}
	if out.path != "" && mayResume(req) && !g.Include {
		d.partial, err = lockPartial(out, req)
		if err != nil {
			return fmt.Errorf("--output: %w", err)
		}
		defer d.partial.close()
	}
	// A body that goes to the terminal would be mixed up with the report, and a pipeline's stderr is left for errors.
	if !g.Silent && (out.path != "" || isTerminal(c.err) && !isTerminal(out.Writer)) {
		d.report = c.err
	}

	cfg.ClientOnly = true
	d.peer, err = crowdcache.Join(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.peer.Close()) }()
	d.client = &http.Client{Transport: d.peer.Transport()}
	if !g.Location {
		d.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	}
	return d.run()
}

func (g *getCmd) request(ctx context.Context, stdin io.Reader) (*http.Request, error) {
	var parts [][]byte
	for _, data := range g.Data {
		part, err := []byte(data), error(nil)
		if data == "@-" {
			part, err = io.ReadAll(stdin)
		} else if file, ok := strings.CutPrefix(data, "@"); ok {
			part, err = os.ReadFile(file)
		}
		if err != nil {
			return nil, fmt.Errorf("--data: %w", err)
		}
		parts = append(parts, part)
	}
	method := g.Request
	if method == "" && parts != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, g.URL, bytes.NewReader(bytes.Join(parts, []byte("&"))))
	if err != nil {
		return nil, err
	}

	for _, line := range g.Header {
		name, value, _ := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		if strings.EqualFold(name, "Host") {
			req.Host = value
		} else {
			req.Header.Add(name, value)
		}
	}
	if g.Cookie != nil {
		req.Header.Set("Cookie", strings.Join(append(req.Header.Values("Cookie"), g.Cookie...), "; "))
	}
	if parts != nil && req.Header.Get("Content-Type") == "" {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if req.Header.Get("Accept-Encoding") == "" { // Or net/http would unpack a file that is stored gzipped.
		req.Header.Set("Accept-Encoding", "identity")
	}
	if g.Integrity != "" {
		req.Header.Set(crowdcache.IntegrityHeader, g.Integrity)
	}
	return req, nil
}
