package bench

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const nginxConfig = `daemon off; user root; worker_processes auto; pid nginx.pid; error_log error.log;
events {}
http {
	access_log off; output_buffers 1 128k; keepalive_requests 1000000;
	proxy_cache_path cache keys_zone=cache:1m;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen %s;
		proxy_cache cache; add_header Cache-Status $upstream_cache_status;
		location /copy/ { proxy_pass %[2]s/; }
		location /sendfile/ { proxy_pass %[2]s/; sendfile on; }
	}
}`

// BenchmarkGatewayBesideNginx has wrk ask each for a 100 KB object that it holds. Whether
// sendfile helps depends on the machine, so nginx gets the better of the two.
func BenchmarkGatewayBesideNginx(b *testing.B) {
	const name, rounds = "102400/0", 15
	s, dir, nginx := newSite(b), b.TempDir(), freeAddress(b)
	swarmtest.Must(b, os.WriteFile(filepath.Join(dir, "conf"), fmt.Appendf(nil, nginxConfig, nginx, s.URL), 0o600))
	start(b, nil, "nginx", "-p", dir, "-c", "conf", "-e", "error.log")
	swarmtest.Eventually(b, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", nginx)
		return err == nil && conn.Close() == nil
	})

	body := object(name)
	load := func(server, hit string) float64 {
		url := server + "/" + name
		get(b, nil, url, body)
		out, err := exec.Command("wrk", "-t1", "-c32", "-d1s", url).Output()
		found := regexp.MustCompile(`Requests/sec:\s+(\S+)`).FindSubmatch(out)
		if err != nil || found == nil || regexp.MustCompile(`Non-2xx|Socket errors`).Match(out) {
			b.Fatalf("wrk: %v\n%s", err, out)
		}
		check(b, name, body, get(b, nil, url, body).Get("Cache-Status"), hit)
		rate, _ := strconv.ParseFloat(string(found[1]), 64)
		return rate
	}
	var ours, copying, sending []float64
	for range rounds {
		copying = append(copying, load("http://"+nginx+"/copy", "HIT"))
		ours = append(ours, load(s.gateway, "detail=local"))
		sending = append(sending, load("http://"+nginx+"/sendfile", "HIT"))
	}
	theirs := copying
	if median(sending) > median(copying) {
		theirs = sending
	}
	if n := len(s.Seen()); n > 3 {
		b.Fatalf("the origin saw %d requests", n)
	}
	compare(b, "requests/s", ours, theirs)
}
