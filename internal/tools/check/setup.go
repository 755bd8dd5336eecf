package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/internal/tools/page"
)

// A Finding is the result of one check of the set-up.
type Finding struct {
	What string `json:"what"`
	OK   bool   `json:"ok"`
	// Problem says what is wrong, and how to mend that.
	Problem string `json:"problem,omitempty"`
}

// A setup is what has been learned so far of how a page has the shim.
type setup struct {
	client
	visit    *Visit
	findings []Finding

	policy inject.Policy
	base   *url.URL
	tag    *html.Node
	script *url.URL
	// worker is the script that data-sw names, if that is served.
	worker *file
	// siteFile is the one that browsers get, and site what that says. siteURL is nil if the tag holds it.
	siteURL  *url.URL
	siteFile []byte
	site     *site.Site
}

func newSetup(v *Visit) *setup {
	c := newClient()
	c.keepsScripts = true
	return &setup{client: c, visit: v}
}

func (s *setup) note(what string, err error) (ok bool) {
	finding := Finding{What: what, OK: err == nil}
	if err != nil {
		finding.Problem = err.Error()
	}
	s.findings = append(s.findings, finding)
	return finding.OK
}

// checkSetup makes each check that the earlier ones allow. The site file is the owner's own copy, or nil.
func checkSetup(ctx context.Context, v *Visit, siteFile []byte) *setup {
	s := newSetup(v)
	defer s.CloseIdleConnections()
	if !s.note("tag", s.findTag()) {
		return s
	}
	s.note("service worker", s.checkWorker(ctx))
	if !s.note("site file", s.loadSiteFile(ctx)) {
		return s
	}
	if siteFile != nil {
		s.note("--site", agree(web.Fingerprint(siteFile), s.siteFile))
	}
	s.note("Content-Security-Policy", s.checkPolicy())
	for _, node := range s.nodes() {
		s.checkNode(ctx, node)
	}
	return s
}

func (s *setup) findTag() error {
	first := s.visit.files[0]
	policies := slices.Clone(first.header["content-security-policy"])
	var elements []*html.Node
	elements, s.base = page.Elements(first.text, s.visit.url)
	for _, n := range elements {
		if n.Data == "meta" && strings.EqualFold(page.Attribute(n, "http-equiv"), "content-security-policy") {
			policies = append(policies, page.Attribute(n, "content"))
		}
		source, err := s.base.Parse(page.Attribute(n, "src"))
		if n.Data == "script" && err == nil && path.Base(source.Path) == "crowdcache.js" {
			s.tag, s.script = n, source
		}
	}
	s.policy = inject.ParsePolicy(policies)

	switch {
	case s.tag == nil:
		return errors.New(`the page has no script crowdcache.js; paste the tag that "crowdcache init" prints`)
	case page.Attribute(s.tag, "type") != "module":
		return errors.New(`add type="module" to it`)
	case !isSecure(s.visit.url):
		return errors.New("the page has no https, and so can have no service worker")
	case !isSecure(s.script):
		return fmt.Errorf("%s has no https, so the page cannot load it", s.script)
	}
	return nil
}

func isSecure(u *url.URL) bool {
	host := u.Hostname()
	return u.Scheme == "https" || host == "localhost" || strings.HasSuffix(host, ".localhost") || net.ParseIP(host).IsLoopback()
}

// require fetches one of the set-up's files.
func (s *setup) require(ctx context.Context, link string) (*file, error) {
	u, err := s.base.Parse(link)
	if err != nil {
		return nil, err
	}
	f := s.get(ctx, page.Link{URL: u.String()}, nil)
	switch {
	case f.err != nil:
		return nil, fmt.Errorf("%s: %w", u, f.err)
	case f.status != http.StatusOK:
		return nil, fmt.Errorf("%s gives the status %d", u, f.status)
	case f.is("text/html"):
		return nil, fmt.Errorf("%s gives a page; publish the file there", u)
	}
	return f, nil
}

func (s *setup) checkWorker(ctx context.Context) error {
	link := page.Attribute(s.tag, "data-sw")
	if link == "" { // The site has a worker of its own, or calls crowdcache.fetch.
		return nil
	}
	f, err := s.require(ctx, link)
	if err != nil {
		return err
	}
	s.worker = f
	worker := canonical(f.URL)
	folder, _ := path.Split(worker.EscapedPath())
	scope := originOf(worker) + folder
	switch {
	case !strings.HasPrefix(s.visit.url.String(), scope):
		return fmt.Errorf("it covers only %s; publish it in the page's folder, or above", scope)
	case !f.is("javascript"):
		return fmt.Errorf("serve %s as text/javascript", f.URL)
	}
	return nil
}

func (s *setup) loadSiteFile(ctx context.Context) error {
	given := page.Attribute(s.tag, "data-site")
	if given == "" && s.tag.FirstChild != nil {
		given = s.tag.FirstChild.Data
	}
	given = cmp.Or(strings.TrimSpace(given), "/crowdcache.json")
	name, text := "the tag", []byte(given)
	if !strings.HasPrefix(given, "{") {
		f, err := s.require(ctx, given)
		if err != nil {
			return err
		}
		name, text = f.URL, f.text
		s.siteURL = canonical(f.URL)
	}

	parsed, err := site.Parse(name, text, nil)
	if err != nil {
		return err
	}
	s.siteFile, s.site = text, parsed
	if !parsed.Shim {
		return errors.New(`it has "shim": false, which turns the shim off`)
	}
	return nil
}

func agree(fingerprint string, siteFile []byte) error {
	if fingerprint != web.Fingerprint(siteFile) {
		return errors.New("its site file differs in name, keys or routes from the one that browsers get; give both the same")
	}
	return nil
}

// nodes returns the URLs of the nodes that the page would use.
func (s *setup) nodes() []string {
	if len(s.site.Nodes) > 0 {
		return s.site.Nodes
	}
	return []string{originOf(s.script) + strings.TrimSuffix(path.Dir(s.script.Path), "/")}
}
