package health

import (
	"net/http/httptest"
	"testing"
)

func TestANodeIsReadyOnlyBetweenItsStartAndItsDrain(t *testing.T) {
	started := make(chan struct{})
	s := New(started)
	expect := func(status int, body string) {
		t.Helper()
		w := httptest.NewRecorder()
		s.ServeHTTP(w, httptest.NewRequest("GET", "/readyz", nil))
		if w.Code != status || w.Body.String() != body+"\n" {
			t.Errorf("got %d %q", w.Code, w.Body)
		}
	}
	expect(503, "starting")
	close(started)
	expect(200, "ready")
	s.Drain()
	expect(503, "stopping")
}
