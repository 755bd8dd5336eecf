package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"html"
	"net"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/tools/check"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

type initCmd struct {
	URL     string `arg:"" help:"The site, such as https://example.com. If it is in a folder, give that, with a slash at the end."`
	Node    string `placeholder:"URL" help:"Where browsers will reach your node. The default is https://node.DOMAIN, or port 4080 for a site on this machine."`
	Dir     string `default:"." placeholder:"DIR" help:"Where to write the three files (default: here). Keep it out of the site's public folder, as one is the private key."`
	Offline bool   `help:"Do not load the page to find more routes."`

	site, node *url.URL
}

// lookTimeout bounds the look at the site's page.
const lookTimeout = 10 * time.Second

const instructions = `Wrote %[1]s (keep it secret), %[2]s and %[3]s.

1. Publish the last two in %[4]s/. Serve crowdcache-sw.js with
   "Cache-Control: max-age=3600", or browsers ask the origin for it on each page.

2. Run a node that browsers can reach at %[5]s:

   crowdcache peer --site %[2]s --key %[1]s --data node %[6]s

3. Paste this into the <head> of each page:

   <script type="module" async src="%[7]s/crowdcache.js" data-site="%[8]s/crowdcache.json" data-sw="%[8]s/crowdcache-sw.js"></script>

4. The shim asks each visitor whether to share. docs/browser.md says how to reword
   the prompt.

5. Run "crowdcache check %[4]s/" to see that all is well.

Scripts, styles, images, fonts, media and map tiles are now shared, if they have a lifetime or
a Last-Modified. For pages, APIs and other origins, add routes to %[2]s,
but only for what is the same for a visitor who is logged in.
`

// AfterApply checks the two URLs.
func (i *initCmd) AfterApply() (err error) {
	i.site, err = parseURL(i.URL)
	if err != nil {
		return err
	}
	usual := "https://node." + strings.TrimPrefix(strings.ToLower(i.site.Hostname()), "www.")
	if onThisMachine(i.site) || net.ParseIP(i.site.Hostname()) != nil {
		usual = "http://" + net.JoinHostPort(i.site.Hostname(), "4080")
	}
	i.node, err = parseURL(strings.TrimRight(cmp.Or(i.Node, usual), "/"))
	if err != nil {
		return fmt.Errorf("--node: %w", err)
	}
	if i.site.Scheme == "https" && i.node.Scheme != "https" && !onThisMachine(i.node) {
		return fmt.Errorf("--node: %s is plain http, which an https page cannot reach; give an https URL", i.node)
	}
	return nil
}

func onThisMachine(u *url.URL) bool {
	return u.Hostname() == "localhost" || net.ParseIP(u.Hostname()).IsLoopback()
}

func (i *initCmd) Run(ctx context.Context, c console) error {
	key, keyText, err := keyfile.New()
	if err != nil {
		return err
	}
	host, node := strings.ToLower(i.site.Host), i.node.String()
	folder, isFolder := folderOf(i.site)
	root := i.site.Scheme + "://" + host + folder
	siteFile, err := i.siteFile(ctx, c, root, crowdcache.PublicKey(key))
	if err != nil {
		return err
	}
	files := []struct {
		path    string
		content []byte
		mode    os.FileMode
	}{
		{filepath.Join(i.Dir, "site.key"), keyText, 0o600},
		{filepath.Join(i.Dir, "crowdcache.json"), siteFile, 0o644},
		{filepath.Join(i.Dir, "crowdcache-sw.js"), sitefile.Worker(node), 0o644},
	}
	for _, f := range files {
		if _, err := os.Lstat(f.path); err == nil {
			return fmt.Errorf("%s exists, so nothing was written; name another folder with --dir", f.path)
		}
	}
	err = os.MkdirAll(i.Dir, 0o755)
	for _, f := range files {
		err = errors.Join(err, create(f.path, f.content, f.mode))
	}
	if err != nil {
		return fmt.Errorf("--dir: %w; name a folder that this user can write", err)
	}

	serve := "--web " + net.JoinHostPort(i.node.Hostname(), cmp.Or(i.node.Port(), "80"))
	switch {
	case i.node.Scheme == "https" && i.node.Port() == "":
		serve = "--web :443 --acme " + i.node.Hostname()
	case i.node.Scheme == "https":
		serve = fmt.Sprintf("--web :%s --web-url %s --tls-cert CHAIN.pem --tls-key KEY.pem", i.node.Port(), node)
	}
	_, err = fmt.Fprintf(c.out, instructions, files[0].path, files[1].path, files[2].path, root, node, serve,
		html.EscapeString(node), html.EscapeString(folder))
	if !isFolder {
		fmt.Fprintf(c.err, "%s was taken for a page, so the files are for all of %s. If the site is in that folder, end the URL in a slash.\n",
			i.site.EscapedPath(), host)
	}
	return err
}

// siteFile returns the usual one, with any routes that the site's page turns out to need.
func (i *initCmd) siteFile(ctx context.Context, c console, root, publicKey string) ([]byte, error) {
	usual := sitefile.Tag(root, publicKey, i.node.String(), nil)
	parsed, err := site.Parse("", usual, nil)
	if i.Offline || err != nil {
		return usual, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	visit, err := check.LoadAtOrigin(ctx, i.URL)
	if moved, ok := errors.AsType[*check.MovedError](err); ok {
		return nil, i.movedError(moved)
	}
	if visit == nil { // One that has run out of time has some of the files.
		fmt.Fprintf(c.err, "The page did not load, so the routes are the usual ones (%v).\n", err)
		return usual, nil
	}

	found := visit.Judge(parsed).Routes
	file := sitefile.Tag(root, publicKey, i.node.String(), found)
	if _, err := site.Parse("", file, nil); err != nil {
		fmt.Fprintf(c.err, "The page's routes do not go together, so only the usual ones are written. \"crowdcache check\" lists them.\n")
		return usual, nil
	}
	if len(found) > 0 {
		fmt.Fprintf(c.err, "Besides the usual routes, the page needs these:\n%s\n\n", sitefile.Lines(found))
	}
	return file, nil
}

// movedError names the URL to use for a site that has turned out to be at another origin.
func (i *initCmd) movedError(moved *check.MovedError) error {
	use := url.URL{Scheme: moved.To.Scheme, Host: moved.To.Host, Path: "/"}
	// A whole site stays whole, even if its first page is in a folder.
	if folder, _ := folderOf(i.site); folder != "" {
		use.Path, _ = path.Split(moved.To.Path)
	}
	return fmt.Errorf("%w, so nothing was written; give %s as the URL, or add --offline to keep this one", moved, &use)
}

// folderOf returns the folder that a site's URL names, with no slash at its end. It reports false for the URL of some page.
func folderOf(site *url.URL) (folder string, isFolder bool) {
	parent, file := path.Split(site.EscapedPath())
	if file != "" && file != "index.html" {
		return "", false
	}
	return strings.TrimRight(parent, "/"), true
}
