package check

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/tools/page"
)

// additions gathers what a Content-Security-Policy lacks.
type additions struct {
	policy inject.Policy
	// self is the page or the worker that has the policy.
	self    *url.URL
	missing []string
}

func (a *additions) add(what, directive string) {
	addition := what + " to " + directive
	if directive != "" && !slices.Contains(a.missing, addition) {
		a.missing = append(a.missing, addition)
	}
}

func (a *additions) needScript(script *url.URL) {
	a.add(originOf(script), a.policy.RefusingScript(a.self, script))
}

func (a *additions) needConnections(targets []*url.URL) {
	for _, target := range targets {
		a.add(originOf(target), a.policy.Refusing(a.self, target, "connect-src", "default-src"))
	}
}

// steps returns what to do, which is one thing or nothing.
func (a *additions) steps() []string {
	if len(a.missing) == 0 {
		return nil
	}
	return []string{"add " + strings.Join(a.missing, ", and ")}
}

func (s *setup) checkPolicy() error {
	steps := slices.Concat(s.pageSteps(), s.workerSteps())
	if len(steps) == 0 {
		return nil
	}
	return errors.New(strings.Join(steps, "; "))
}

// pageSteps returns what to change so that the page's policy admits the shim.
func (s *setup) pageSteps() []string {
	a := additions{policy: s.policy, self: s.visit.url}
	// A nonce is not enough, as the modules that the tag preloads have none.
	a.needScript(s.script)
	if s.worker != nil {
		worker := canonical(s.worker.URL)
		a.add(originOf(worker), s.policy.Refusing(a.self, worker, "worker-src", "child-src", "script-src", "default-src"))
	}
	a.needConnections(s.connections())
	if s.siteURL != nil {
		a.needConnections([]*url.URL{s.siteURL})
	}
	if s.policy.RefusesTrustedType() {
		a.add("crowdcache", "trusted-types")
	}
	if policyOf(s.visit.files[0]).Sandboxes() {
		a.add("allow-scripts and allow-same-origin", "sandbox")
	}

	steps := a.steps()
	if name := s.policy.Distrusting(page.Attribute(s.tag, "nonce"), page.Attribute(s.tag, "integrity")); name != "" {
		steps = append(steps, "give the tag a nonce that "+name+" lists, as 'strict-dynamic' admits no tag by its host")
	}
	return steps
}

// workerSteps does so for the policy that the service worker's script is served with, which alone binds the worker.
func (s *setup) workerSteps() []string {
	if s.worker == nil {
		return nil
	}
	a := additions{policy: policyOf(s.worker), self: canonical(s.worker.URL)}
	imports := regexp.MustCompile(`importScripts\(\s*["']([^"']+)`).FindAllSubmatch(s.worker.text, -1)
	for _, found := range imports {
		if script, err := a.self.Parse(string(found[1])); err == nil {
			a.needScript(script)
		}
	}
	a.needConnections(s.connections())

	steps := a.steps()
	if len(imports) > 0 && a.policy.RequiresTrustedTypes() {
		steps = append(steps, "take out require-trusted-types-for")
	}
	if len(steps) == 0 {
		return nil
	}
	return []string{"serve " + s.worker.URL + " with no policy, or change the one that it has: " + strings.Join(steps, ", and ")}
}

// policyOf returns the policy in a response's header.
func policyOf(f *file) inject.Policy { return inject.ParsePolicy(f.header["content-security-policy"]) }

// connections returns what the shim must reach: each node, and the origin of each route.
func (s *setup) connections() (targets []*url.URL) {
	var links []string
	for _, node := range s.nodes() {
		links = append(links, node+"/time", socketURL(node))
	}
	for _, route := range s.site.Routes {
		if !route.Bypass && !route.Strong {
			links = append(links, route.Match)
		}
	}
	for _, link := range links {
		if u, err := url.Parse(link); err == nil {
			targets = append(targets, u)
		}
	}
	return targets
}
