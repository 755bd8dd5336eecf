// Command crowdcache runs a peer of a site's peer-to-peer cache.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/tools/demo"
)

// Exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
)

var errInterrupted = errors.New("interrupted")

// version is set by the Makefile.
var version string

type cli struct {
	Front      frontCmd      `cmd:"" help:"Stand in front of a site: a caching reverse proxy whose visitors serve each other in a surge."`
	Init       initCmd       `cmd:"" help:"Write a key, a site file and a service worker for a site, and print the tag to paste."`
	Check      checkCmd      `cmd:"" help:"Say which of a page's files browsers would share, why not the others, and whether the shim is set up right."`
	Keygen     keygenCmd     `cmd:"" help:"Make a site key and print its public key, or make a swarm key."`
	Peer       peerCmd       `cmd:"" help:"Run a peer until it is stopped."`
	Get        getCmd        `cmd:"" help:"Fetch one URL through the swarm."`
	Purge      purgeCmd      `cmd:"" help:"Void the swarm's copies of some URLs or tags."`
	Emulate    emulateCmd    `cmd:"" help:"Load-test with thousands of emulated peers in this process."`
	Plan       planCmd       `cmd:"" help:"Choose which servers serve which content."`
	Demo       demoCmd       `cmd:"" help:"Run a site, a third party and three nodes on this machine, and print the URL of its page."`
	Completion completionCmd `cmd:"" help:"Print the completion script for a shell."`
	Version    versionCmd    `cmd:"" help:"Print the version."`
}

// console is where a command reads and writes.
type console struct {
	in       io.Reader
	out, err io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	os.Exit(run(ctx, os.Args[1:], console{os.Stdin, os.Stdout, os.Stderr}))
}

func newParser(c console) *kong.Kong {
	return kong.Must(new(cli),
		kong.Name("crowdcache"),
		kong.Description("A peer-to-peer cache: a site's visitors serve each other its content."),
		kong.DefaultEnvars("CROWDCACHE"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.Writers(c.out, c.err),
	)
}

func run(ctx context.Context, args []string, c console) int {
	if len(args) == 0 || args[0] == "help" {
		args = append(args[min(len(args), 1):], "--help")
	}
	command, err := newParser(c).Parse(args)
	if err != nil {
		help := "crowdcache"
		if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context.Selected() != nil {
			help += " " + parseErr.Context.Selected().Name
		}
		fmt.Fprintf(c.err, "crowdcache: %v\nRun \"%s --help\" for usage.\n", err, help)
		return exitUsage
	}
	command.BindTo(ctx, (*context.Context)(nil))
	if err := command.Run(c); err != nil {
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = errInterrupted
		}
		fmt.Fprintln(c.err, "crowdcache:", err)
		return exitFailure
	}
	return 0
}

type demoCmd struct{}

func (demoCmd) Run(ctx context.Context, c console) error {
	return demo.Run(ctx, func(url string) {
		fmt.Fprintln(c.out, url)
		fmt.Fprintln(c.err, "Open that in a browser. Ctrl-C stops the demo.")
	})
}

type versionCmd struct{}

func (versionCmd) Run(c console) error {
	v := version
	if info, ok := debug.ReadBuildInfo(); ok && v == "" {
		v = info.Main.Version
	}
	_, err := fmt.Fprintf(c.out, "crowdcache %s (%s, %s %s/%s)\n", v, wire.Protocol, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
