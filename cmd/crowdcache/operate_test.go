//go:build unix

package main

import (
	"crypto/sha256"
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestSIGHUPReloadsTheSiteFile(t *testing.T) {
	sum := sha256.Sum256([]byte("body"))
	c := newCluster(t, patient, "signed", swarmtest.Static([]byte("body")))
	witness, p := c.join("--key", c.key), c.join()
	p.expect(sum, "fwd=miss")
	original, err := os.ReadFile(c.site)
	swarmtest.Must(t, err)
	reload := func(p *process, old, changed, logs string) {
		before := len(p.logged())
		swarmtest.Must(t, os.WriteFile(c.site, regexp.MustCompile(old).ReplaceAll(original, []byte(changed)), 0o600))
		swarmtest.Must(t, p.Process.Signal(syscall.SIGHUP))
		swarmtest.Eventually(t, "it logs "+logs, func() bool { return strings.Contains(p.logged()[before:], logs) })
	}
	_, otherKey := swarmtest.Key()

	reload(p, `"trust"`, `"trist"`, "did you mean")
	reload(p, `"site": "a"`, `"site": "b"`, "another swarm")
	reload(witness, `ed25519:[^"]*`, otherKey, "does not list this key")
	p.expect(sum, "hit")
	reload(p, `/\*`, "/other/*", "reloaded the site file")
	p.expect(sum, "no-route")

	if p.status().Witnesses != 1 {
		t.Fatal("it knows no witness")
	}
	reload(p, `ed25519:[^"]*`, otherKey, "reloaded the site file")
	if p.status().Witnesses != 0 {
		t.Error("it would still send queries to a witness whose key is retired")
	}
}

func TestExplain(t *testing.T) {
	c := newCluster(t, patient, "signed", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/cookie" {
			w.Header().Set("Set-Cookie", "secret=1")
		}
		swarmtest.Static(make([]byte, 50_000))(w, r)
	})
	bootstrap := c.join("--key", c.key).status().Addrs[0]
	for _, step := range [][2]string{
		{"/a", `route +match=.*query +method=GET.*key +multihash=1220.*walk .*fmd=none.*ruling=granted.*origin +status=200.*witness .*signature=ed25519:.*shared from now on`},
		{"/a", `walk .*signature=ed25519:\S+ holders=\[.*chunks .*\([\d.]+ ms\).*Shared: `},
		{"/cookie", `set-cookie=true.*Not shared \(set-cookie\): the response sets a cookie`},
		{"/x/../a", `refused=no-route.*Not shared \(no-route\)`},
	} {
		out, err := c.command("get", "--explain", "--bootstrap", bootstrap, c.origin.URL+step[0]).Output()
		if text := string(out); err != nil || !regexp.MustCompile("(?s)"+step[1]).MatchString(text) || strings.ContainsAny(text, "\x00") || strings.Contains(text, "secret") {
			t.Errorf("%s: %v\n%s", step[0], err, out)
		}
	}
}

func TestLogsAsJSON(t *testing.T) {
	c := newCluster(t, patient, "members", swarmtest.Static(nil))
	var line struct{ Level, Msg string }
	got := invoke(t, "get", "--site", c.site, "--log-format", "json", c.origin.URL+"/a")
	if err := json.Unmarshal([]byte(strings.Split(got.err, "\n")[0]), &line); err != nil || line.Level != "WARN" || line.Msg == "" {
		t.Errorf("it logged %q", got.err)
	}
}

func TestBashCompletes(t *testing.T) {
	script := invoke(t, "completion", "bash").out
	for line, want := range map[string]string{
		"em": "emulate", "peer --sto": "--store-size", "emulate --scenario b": "burst browsers", "completion z": "zsh", "peer --site x": "",
		"emulate --scenario = bu": "burst", // So bash splits --scenario=bu.
	} {
		out, err := exec.CommandContext(t.Context(), "bash", "-c", script+`
			COMP_WORDS=(crowdcache `+line+`) COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
			_crowdcache crowdcache "${COMP_WORDS[COMP_CWORD]}" "${COMP_WORDS[COMP_CWORD - 1]}"
			echo "${COMPREPLY[@]}"`).CombinedOutput()
		if got := strings.TrimSpace(string(out)); got != want || err != nil {
			t.Errorf("%s: got %q, %v", line, got, err)
		}
	}
}
