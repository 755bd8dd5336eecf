package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// asCommand makes the test binary behave as crowdcache, so that the processes
// that the tests start run under the race detector too.
const asCommand = "TEST_RUN_CROWDCACHE"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	swarmtest.Main(m)
}

type outcome struct {
	code     int
	out, err string
}

func invoke(t testing.TB, args ...string) outcome {
	var out, err bytes.Buffer
	code := run(t.Context(), args, console{strings.NewReader("from stdin"), &out, &err})
	return outcome{code, out.String(), err.String()}
}

func writeFile(t testing.TB, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	swarmtest.Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestEveryFlagHasHelpAVariableAndAPlaceInTheManual(t *testing.T) {
	var manual []byte
	for _, page := range []string{"configuration", "crowd", "emulator", "plan"} {
		text, err := os.ReadFile("../../docs/" + page + ".md")
		swarmtest.Must(t, err)
		manual = append(manual, text...)
	}
	meaning := map[string]string{}
	swarmtest.Must(t, kong.Visit(newParser(console{}).Model, func(v kong.Visitable, next kong.Next) error {
		if f, ok := v.(*kong.Flag); ok && f.Name != "help" {
			if f.Help == "" || len(f.Envs) != 1 || !strings.HasPrefix(f.Envs[0], "CROWDCACHE_") {
				t.Fatalf("--%s has the help %q and the variables %v", f.Name, f.Help, f.Envs)
			}
			if other, seen := meaning[f.Envs[0]]; seen && other != f.Help {
				t.Errorf("%s means two things", f.Envs[0])
			}
			meaning[f.Envs[0]] = f.Help
			if !bytes.Contains(manual, []byte("--"+f.Name)) {
				t.Errorf("the manual lacks --%s", f.Name)
			}
		}
		return next(nil)
	}))
	if len(meaning) < 20 {
		t.Errorf("only %d flags were seen", len(meaning))
	}
}

func TestMistakesNameTheFlagAndTheFix(t *testing.T) {
	site := writeFile(t, "site.json", `{"site": "a", "routes": [{"match": "http://127.0.0.1:1/*"}]}`)
	key := filepath.Join(t.TempDir(), "site.key")
	invoke(t, "keygen", "--out", key)
	busy := swarmtest.NewOrigin(t, false, nil).Listener.Addr().String()
	names := strings.NewReplacer("PEER", "peer --site "+site+" --data "+t.TempDir()+" --listen "+swarmtest.Loopback,
		"FRONT", "front --upstream http://127.0.0.1:1 --data "+t.TempDir(),
		"GET", "get --site "+site+" http://127.0.0.1:1/", "SITE", site, "KEY", key, "BUSY", busy,
		"TYPO", writeFile(t, "typo.json", "{\"site\": \"a\",\n\"routes\": [{\"mach\": \"x\"}]}"))
	for line, want := range map[string]string{
		"peeer":                       `did you mean "peer"`,
		"peer":                        `missing flags: .*--site`,
		"PEER --gatway :1":            `unknown flag --gatway, did you mean "--gateway"`,
		"PEER --gateway 8080":         `--gateway: "8080" is not HOST:PORT; write`,
		"PEER --gateway 127.0.0.1:0":  `--gateway needs --origin; add`,
		"PEER --origin http://a.test": `--origin needs --gateway; add`,
		"PEER --gateway 127.0.0.1:0 --origin a.test":                 `--origin: "a.test" is not an http or https URL; write`,
		"PEER --gateway 127.0.0.1:0 --origin http://a.test?q":        `--origin: .* no user name, query or fragment; remove`,
		"PEER --listen :4001":                                        `--listen: ":4001": write a multiaddr`,
		"PEER --bootstrap /ip4/127.0.0.1/tcp/1":                      `--bootstrap: .* write an address that the node logs`,
		"PEER --store-size lots":                                     `--store-size: "lots" is not a size.*500MB`,
		"PEER --store-size 500":                                      `--store-size is 500 bytes; write 1MiB or more`,
		"PEER --log-level loud":                                      `--log-level must be one of`,
		"PEER --admin BUSY":                                          `--admin: .* choose a free port`,
		"PEER --web-url https://a.test":                              `--web-url needs --web; add`,
		"PEER --web 127.0.0.1:0 --tls-cert SITE":                     `--tls-cert and --tls-key go together`,
		"PEER --web 127.0.0.1:0 --tls-cert SITE --tls-key KEY":       `--tls-cert, --tls-key: .* PEM`,
		"PEER --web 127.0.0.1:0 --acme https://a.test":               `--acme: .* write a bare domain`,
		"init https://a.test --node http://n1.test":                  `--node: .* an https page cannot reach`,
		"PEER --inject":                                              `--inject needs --upstream; add`,
		"PEER --upstream http://127.0.0.1:1":                         `--upstream needs --origin and --gateway`,
		"FRONT http://localhost:1 --gateway BUSY":                    `--gateway: .* stop or move the program that has it`,
		"FRONT example.com":                                          `"example.com" is not an http or https URL; write`,
		"FRONT https://a.test/blog":                                  `has more than a scheme, a host and a port; remove`,
		"FRONT http://127.0.0.1:1":                                   `--upstream is the site's public URL`,
		"FRONT https://localhost":                                    `no CA gives a certificate for localhost; give --tls-cert`,
		"FRONT https://a.test --trusted-proxy 10.0.0.1":              `add where it is to reach this node, such as --gateway`,
		"FRONT https://a.test --trusted-proxy nginx":                 `--trusted-proxy: "nginx" is not an address or a network; write`,
		"FRONT https://a.test --uplink 100":                          `--uplink: "100" is not a rate; write one such as 100Mbit`,
		"FRONT https://a.test --surge on":                            `--surge must be one of`,
		"PEER --key SITE":                                            `--key: .* is not an Ed25519 private key in PEM; make one with`,
		"PEER --key KEY":                                             `does not list this key.* add "ed25519:\S+" to "keys"`,
		"PEER --swarm-key KEY":                                       `--swarm-key: .* is not a swarm key; make one with`,
		"PEER --swarm-key KEY --listen /ip4/127.0.0.1/udp/0/quic-v1": `--listen: .* QUIC cannot use a swarm key; listen on TCP`,
		"PEER --data SITE":                                           `data folder .* name a folder`,
		"PEER --site missing.json":                                   `--site: cannot read the site file: open missing.json`,
		"PEER --site TYPO":                                           `typo.json, line 2: routes\[0\].mach: unknown field; did you mean "match"`,
		"get --site SITE a.test":                                     `"a.test" is not an http or https URL; write`,
		"GET -H Accept":                                              `--header: "Accept" is not a header; write "Name: value"`,
		"GET -b jar.txt":                                             `--cookie: "jar.txt" is not a cookie; write`,
		"GET -d @missing":                                            `--data: open missing`,
		"GET -o SITE/x":                                              `--output: .* name a file`,
		"GET --integrity abc":                                        `--integrity: it has no digest: write sha256-`,
		"purge --site SITE --key KEY":                                `nothing to purge; name a URL, or a --tag`,
		"purge --site SITE --key KEY /a":                             `"/a" is not an http or https URL; write`,
		"purge --site SITE --key KEY --tag a":                        `does not list this key`,
		"emulate --scenario purge --url http://127.0.0.1:1/":         `its own origin; drop --url`,
		"emulate --highest":                                          `--highest.* crowd`,
		"emulate --scenario crowd --variants front,cdn":              `--variants: "cdn" is unknown or repeated; list any of plain, tag, front`,
		"emulate --scenario crowd --liars 20":                        `--liars: write a share from 0 to 1`,
		"emulate --scenario crowd --uplink 100":                      `--uplink: "100" is not a rate`,
		"emulate --scenario crowd --har SITE --files 3":              `--files and --lifetime are of the made-up page; drop`,
		"emulate --scenario crowd --har missing.har":                 `--har: .*missing.har`,
		"emulate --scenario crowd --serves 3":                        `--serves`,
		"keygen --out KEY":                                           `--out: .* exists \(its public key is ed25519:\S+\); name a new file`,
	} {
		if got := invoke(t, strings.Fields(names.Replace(line))...); got.code == 0 || got.out != "" || !regexp.MustCompile(want).MatchString(got.err) {
			t.Errorf("%s:\n got %+v\nwant %s", line, got, want)
		}
	}
}

func TestKeygen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "site.key")
	t.Setenv("CROWDCACHE_OUT", path)
	printed := invoke(t, "keygen").out
	key, err := crowdcache.LoadKey(path)
	swarmtest.Must(t, err)
	if info, _ := os.Stat(path); printed != crowdcache.PublicKey(key)+"\n" || info.Mode().Perm() != 0o600 {
		t.Errorf("printed %q for a file of mode %v", printed, info.Mode())
	}

	invoke(t, "keygen", "--swarm", "--out", path+".swarm")
	for _, file := range []string{path + ".swarm", writeFile(t, "hex", strings.Repeat("ab", 32)+"\r\n")} {
		if secret, err := keyfile.ReadSwarm(file); len(secret) != 32 {
			t.Errorf("%s holds %x, %v", file, secret, err)
		}
	}
}

func TestEmulateCrowdOpensWithItsSentence(t *testing.T) {
	report := filepath.Join(t.TempDir(), "report.html")
	got := invoke(t, append(strings.Fields("emulate --scenario crowd --variants plain --visits 3 --files 2 --size 20KB --report"), report)...)
	sentence, _, _ := strings.Cut(got.out, "\n")
	if got.code != 0 || !strings.HasPrefix(sentence, "In emulation, with new visitors coming 50 a second, this 20 kB page") {
		t.Fatalf("got %+v", got)
	}
	if page, err := os.ReadFile(report); err != nil || !bytes.Contains(page, []byte(sentence)) {
		t.Errorf("the report lacks %q: %v", sentence, err)
	}
}

func TestVersion(t *testing.T) {
	if got := invoke(t, "version"); got.code != 0 || !regexp.MustCompile(`^crowdcache \S+ \(/crowdcache/.*\)\n$`).MatchString(got.out) {
		t.Errorf("got %+v", got)
	}
}

func TestInit(t *testing.T) {
	t.Chdir(t.TempDir())
	got := invoke(t, "init", "--offline", "https://News.Example/some/page", "--node", "https://n1.example/")
	const tag = `<script type="module" async src="https://n1.example/crowdcache.js" data-site="/crowdcache.json" data-sw="/crowdcache-sw.js"></script>`
	stub, _ := os.ReadFile("crowdcache-sw.js")
	if got.code != 0 || !strings.Contains(got.out, tag) || !strings.Contains(string(stub), `importScripts("https://n1.example/crowdcache-sw.js")`) {
		t.Fatalf("got %+v, and the stub %q", got, stub)
	}
	file, _ := os.ReadFile("crowdcache.json")
	site := swarmtest.Site(t, string(file))
	key, err := crowdcache.LoadKey("site.key")
	if err != nil || !site.HasKey(key.Public().(ed25519.PublicKey)) || site.Route("https://news.example/a.png") == nil {
		t.Errorf("the site file is %s; %v", file, err)
	}
	if !strings.Contains(string(file), `"consent": "ask",`) || !strings.Contains(got.out, "Cache-Control: max-age=3600") {
		t.Errorf("the site file is %s, and it printed %s", file, got.out)
	}

	swarmtest.Must(t, os.Remove("site.key"))
	got = invoke(t, "init", "--offline", "https://other.example")
	if _, err := os.Stat("site.key"); got.code == 0 || err == nil || !strings.Contains(got.err, "crowdcache.json exists") {
		t.Errorf("over an earlier site: %+v", got)
	}
}

func TestGet(t *testing.T) {
	origin := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		switch r.URL.Path {
		case "/moved":
			w.Header().Set("Location", "/")
			w.WriteHeader(http.StatusFound)
		case "/missing":
			w.WriteHeader(http.StatusNotFound)
		case "/short":
			w.Header().Set("Content-Length", "1000")
		}
		fmt.Fprintf(w, "%s %s|%s|%s|%s", r.Method, r.URL, r.Header.Get("X-A"), r.Header.Get("Cookie"), body)
	})
	t.Setenv("CROWDCACHE_SITE", writeFile(t, "site.json", `{"site": "a", "routes": [{"match": "`+origin.URL+`/*"}]}`))
	t.Setenv("CROWDCACHE_DATA", "a peer's folder, which must not be posted")
	sum := sha256.Sum256([]byte("GET /|||"))
	pin := "sha256-" + base64.StdEncoding.EncodeToString(sum[:])
	for _, c := range []struct {
		args []string
		want string // a pattern for the output, or "" for failure
	}{
		{[]string{"/", "-H", "X-A: 1, 2", "-b", "a=1", "-b", "b=2"}, `^GET /\|1, 2\|a=1; b=2\|$`},
		{[]string{"/", "-d", "a=1,2", "-d", "@-", "-d", "@" + writeFile(t, "body", "file")}, `^POST /\|\|\|a=1,2&from stdin&file$`},
		{[]string{"/", "-X", "PUT", "-d", "x"}, `^PUT /\|\|\|x$`},
		{[]string{"/moved", "-i"}, `(?s)^HTTP/1.1 302 Found\r\n.*Cache-Status: crowdcache; fwd=bypass; detail=status\r\n.*\r\n\r\nGET /moved`},
		{[]string{"/moved", "-L", "--integrity", pin}, `^GET /\|`},
		{[]string{"/missing"}, `^GET /missing`},
		{[]string{"/missing", "-f"}, ""},
		{[]string{"/short"}, ""},
		{[]string{"/other", "--integrity", pin}, ""},
	} {
		file := writeFile(t, "out", "old")
		got := invoke(t, append([]string{"get", "-o", file, origin.URL + c.args[0]}, c.args[1:]...)...)
		content, _ := os.ReadFile(file)
		files, _ := os.ReadDir(filepath.Dir(file))
		if failed := c.want == ""; (got.code != 0) != failed || len(files) != 1 ||
			failed && string(content) != "old" || !regexp.MustCompile(c.want).Match(content) {
			t.Errorf("%v: %+v, leaving %q among %d files", c.args, got, content, len(files))
		}
	}
}
