package policy

import (
	"net/http"
	"testing"
	"time"
)

func FuzzDatesAgreeWithNetHTTP(f *testing.F) {
	f.Add(int64(784111777), "Sun, 06 Nov 1994 24:49:37 GMT")
	f.Add(int64(1798761599), "Sun Feb 30 08:49:37 1994")
	f.Fuzz(func(t *testing.T, unix int64, text string) {
		want := time.Unix(int64(uint32(unix)), 0).UTC()
		for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
			if got, ok := (Header{"": {want.Format(layout)}}).date("", want); !ok || !got.Equal(want) {
				t.Errorf("%s read as %v", want.Format(layout), got)
			}
		}
		got, ok := Header{"": {text}}.date("", want)
		if theirs, err := http.ParseTime(text); ok && err == nil && theirs.Format(time.TimeOnly) != got.Format(time.TimeOnly) {
			t.Errorf("%q read as %v, and by net/http as %v", text, got, theirs)
		}
	})
}
