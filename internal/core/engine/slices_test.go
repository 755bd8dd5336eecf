package engine_test

import (
	"bytes"
	"context"
	"io"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// serveFile has the origin answer as a file server does.
func (w *world) serveFile(file *swarmtest.File) {
	w.body = file.Bytes(0, file.Length)
	w.respond = func(_ context.Context, f policy.Fetch) (*engine.Response, error) {
		request, recorder := httptest.NewRequest(f.Method, f.URL, nil), httptest.NewRecorder()
		for name := range f.Header {
			request.Header.Set(name, f.Header.Get(name))
		}
		file.ServeHTTP(recorder, request)
		header := policy.Header{}
		for name, values := range recorder.Header() {
			header[strings.ToLower(name)] = values
		}
		return &engine.Response{Status: recorder.Code, Header: header, Body: io.NopCloser(recorder.Body)}, nil
	}
}

func TestAHoldersStallCostsTheOriginNothingThatTheCallerDoesNotYetNeed(t *testing.T) {
	inWorld(t, members, 0, func(t *testing.T, w *world) {
		w.serveFile(&swarmtest.File{Length: 4 * policy.SliceSize})
		holder := w.holders(1)[0]
		w.expectFetches(2)

		stallEnds := time.Now().Add(3 * w.site.Wait)
		holder.tamper = func(ctx context.Context, _ int, data []byte) ([]byte, error) {
			if !bytes.Contains(w.body[:policy.SliceSize], data) {
				task.Sleep(ctx, time.Until(stallEnds))
			}
			return data, ctx.Err()
		}
		answer, err := w.peer().Do(t.Context(), newRequest())
		swarmtest.Must(t, err)
		defer answer.Response.Body.Close()
		time.Sleep(time.Until(stallEnds))
		body, err := io.ReadAll(answer.Response.Body)
		w.check(result{body: body, err: err})
		w.expectFetches(2)
	})
}
