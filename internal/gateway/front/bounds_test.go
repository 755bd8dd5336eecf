package front

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestAClientMayTakeNothingForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, result := ask(t, "GET / HTTP/1.1\r\nHost: a\r\n\r\n", func(c *client, _ *http.Request) error {
			for {
				if _, err := c.Write(make([]byte, 32<<10)); err != nil {
					return err
				}
			}
		})
		time.Sleep(time.Minute - time.Millisecond)
		_, err := io.CopyN(io.Discard, conn, 100<<10)
		swarmtest.Must(t, err)
		start := time.Now()
		if err := <-result; !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != time.Minute {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestAClientMaySendNothingForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, result := ask(t, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n", func(_ *client, r *http.Request) error {
			_, err := io.ReadAll(r.Body)
			return err
		})
		swarmtest.Must(t, conn.SetDeadline(time.Now().Add(time.Hour)))
		time.Sleep(time.Minute - time.Millisecond)
		_, err := io.WriteString(conn, "half")
		swarmtest.Must(t, err)
		start := time.Now()
		if err := <-result; !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != time.Minute {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestANewcomerWhoIsTurnedAwayGets503Overloaded(t *testing.T) {
	w := httptest.NewRecorder()
	new(Front).turnAway(w, httptest.NewRequest("GET", "/", nil))
	if status := w.Header().Get("Cache-Status"); w.Code != 503 || !strings.HasSuffix(status, "detail=overloaded") {
		t.Errorf("got %d, with %q", w.Code, status)
	}
}
