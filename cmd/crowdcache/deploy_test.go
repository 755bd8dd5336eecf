package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func example(t *testing.T, name string) string {
	text, err := os.ReadFile("../../examples/" + name)
	swarmtest.Must(t, err)
	return string(text)
}

func TestTheCommandTakesTheExamplesArguments(t *testing.T) {
	variables := strings.NewReplacer("SITE_URL", "https://www.example.com", "UPSTREAM", "http://app:8000")
	commands := map[string][]string{}
	for _, name := range []string{"kubernetes/nodes.yaml", "compose/compose.yaml"} {
		text := variables.Replace(regexp.MustCompile(`\$\{(\w+):\?.*?\}`).ReplaceAllString(example(t, name), "$1"))
		for _, item := range regexp.MustCompile(`(?m)^ +- (front|https://.*|--.*)$`).FindAllStringSubmatch(text, -1) {
			commands[name] = append(commands[name], item[1])
		}
	}
	unit := example(t, "crowdcache.service")
	line := regexp.MustCompile(`ExecStart=\S+ (.*\\\n.*)`).FindStringSubmatch(unit)[1]
	commands["crowdcache.service"] = strings.Fields(strings.ReplaceAll(line, `\`, ""))
	if strings.Contains(unit, "%d") {
		t.Error("the unit has a specifier that systemd knows only from version 251")
	}

	for name, args := range commands {
		if _, err := newParser(console{}).Parse(args); err != nil || len(args) < 10 {
			t.Errorf("%s: %v: %v", name, args, err)
		}
	}
	if len(commands) != 3 {
		t.Errorf("found %v", commands)
	}
}

// A runningNode is the command in this process. It is safe for concurrent use.
type runningNode struct {
	t   *testing.T
	mu  sync.Mutex
	log strings.Builder
}

func startNode(t *testing.T, args ...string) *runningNode {
	n := &runningNode{t: t}
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		run(ctx, append(args, "--data", t.TempDir(), "--drain", "0s"), console{out: io.Discard, err: n})
	})
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	n.logged("serving")
	return n
}

func (n *runningNode) Write(p []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(p)
}

// logged waits for a pattern, and returns its last group.
func (n *runningNode) logged(pattern string) string {
	var found []string
	swarmtest.Eventually(n.t, "the node logs "+pattern, func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		found = regexp.MustCompile(pattern).FindStringSubmatch(n.log.String())
		return found != nil
	})
	return found[len(found)-1]
}

func textAt(t *testing.T, url string, headers ...string) string {
	req, _ := http.NewRequestWithContext(t.Context(), "GET", url, nil)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	swarmtest.Must(t, err)
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

func TestTheAlertsNameMetricsThatANodeHas(t *testing.T) {
	app := swarmtest.NewOrigin(t, false, swarmtest.Static(nil))
	n := startNode(t, "front", "http://127.0.0.1:1", "--upstream", app.URL, "--gateway", "127.0.0.1:0", "--admin", ":0")
	textAt(t, n.logged(`gateway=(http\S+)`))
	metrics := textAt(t, n.logged(`admin=(http\S+)`)+"/metrics")
	names := regexp.MustCompile(`crowdcache_\w+`).FindAllString(example(t, "alerts.yml"), -1)
	for _, name := range names {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("there is no %s", name)
		}
	}
	if len(names) < 6 {
		t.Errorf("found only %v", names)
	}
}

const anySite = `{"site": "a", "routes": [{"match": "https://a.example/*"}]}`

func TestAGatewayPassesOnOnlyATrustedProxysWordForItsClient(t *testing.T) {
	origin := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, r.Header.Get("X-Forwarded-For"))
	})
	for trusted, want := range map[string]string{"127.0.0.1": "203.0.113.9", "10.0.0.1": ""} {
		n := startNode(t, "peer", "--site", writeFile(t, "site.json", anySite), "--listen", swarmtest.Loopback,
			"--gateway", "127.0.0.1:0", "--origin", origin.URL, "--trusted-proxy", trusted)
		if got := textAt(t, n.logged(`gateway=(http\S+)`), "X-Forwarded-For", "203.0.113.9"); got != want {
			t.Errorf("trusting %s, the origin got %q", trusted, got)
		}
	}
}

func TestANodeSaysWhenSTUNDoesNotAnswerAtItsPublicHost(t *testing.T) {
	args := []string{"peer", "--site", writeFile(t, "site.json", anySite), "--listen", swarmtest.Loopback, "--web", "127.0.0.1:0"}
	n := startNode(t, append(args, "--web-url", "http://127.0.0.2:1", "--stun", "127.0.0.1:0")...)
	stun := n.logged(`STUN does not answer.* stun=(\S+)`)
	if conn, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", stun); err == nil {
		conn.Close()
		t.Errorf("nothing is at %s", stun)
	}
}

func TestTheFlagsOfASetAreChecked(t *testing.T) {
	for flags, want := range map[string]string{
		"--discover nodes:4090":            "the same --site and --key",
		"--discover nodes":                 "HOST:PORT",
		"--key site.key":                   "go together",
		"--announce /ip4/0.0.0.0/tcp/4001": "where other nodes can dial",
		"--announce /ip4/192.0.2.1/tcp/0":  "where other nodes can dial",
		"--announce example.com:4001":      "where other nodes can dial",
		"--drain=-1s":                      "negative",
	} {
		got := invoke(t, strings.Fields("front http://127.0.0.1:1 --upstream http://127.0.0.1:2 "+flags)...)
		if got.code != exitUsage || !strings.Contains(got.err, want) {
			t.Errorf("%s: %+v", flags, got)
		}
	}
}

func TestPurgeFindsASetByItsName(t *testing.T) {
	key := filepath.Join(t.TempDir(), "site.key")
	public := strings.TrimSpace(invoke(t, "keygen", "--out", key).out)
	siteFile := writeFile(t, "site.json", fmt.Sprintf(`{"site": "a", "keys": [%q], "routes": [{"match": "https://a.example/*"}]}`, public))
	n := startNode(t, "peer", "--site", siteFile, "--listen", swarmtest.Loopback, "--admin", ":0")
	admin := n.logged(`admin=http://(\S+)`)
	if got := invoke(t, "purge", "--site", siteFile, "--key", key, "--discover", admin, "https://a.example/1"); got.code != 0 {
		t.Errorf("got %+v", got)
	}
}

func TestANodeSaysWhenNoNodeIsAtThePortToDiscover(t *testing.T) {
	app := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") })
	name := strings.TrimPrefix(app.URL, "http://")
	n := startNode(t, "peer", "--site", writeFile(t, "site.json", anySite), "--listen", swarmtest.Loopback, "--admin", ":0", "--discover", name)
	if got := n.logged(`no node answers at (\S+);`); got != name {
		t.Errorf("it names %s", got)
	}
}
