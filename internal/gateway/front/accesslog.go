package front

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
)

// An accessLog has a line for each request, in the combined format of Apache and nginx, followed by
// the Cache-Status and the seconds taken. It is safe for concurrent use.
type accessLog struct {
	mu  sync.Mutex
	out io.Writer // nil if there is no log
}

func (l *accessLog) add(r *http.Request, c *client) {
	if l.out == nil {
		return
	}
	line := fmt.Appendf(nil, "%s - - [%s] %s %d %d %s %s %s %.3f\n",
		forwarded.Parse(r.RemoteAddr),
		c.start.Format("02/Jan/2006:15:04:05 -0700"),
		quote(r.Method+" "+r.RequestURI+" "+r.Proto),
		cmp.Or(c.status, http.StatusOK),
		c.bytes,
		quote(r.Referer()),
		quote(r.UserAgent()),
		quote(strings.Join(c.Header()["Cache-Status"], ", ")),
		time.Since(c.start).Seconds(),
	)
	l.mu.Lock()
	defer l.mu.Unlock()
	_, _ = l.out.Write(line) // A log that fails must not fail the request.
}

// quote also keeps a client from writing a line of its own.
func quote(text string) string { return strconv.QuoteToASCII(cmp.Or(text, "-")) }
