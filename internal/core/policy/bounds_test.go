package policy_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

func TestABodyOfOver1GiBIsTooLarge(t *testing.T) {
	for length, want := range map[int]policy.Reason{1 << 30: "", 1<<30 + 1: "too-large"} {
		f, reason := query(t, "GET /a").Describe(200, policy.Header{"content-length": {strconv.Itoa(length)}}, now, now)
		if reason != want || (f != nil) != (want == "") {
			t.Errorf("%d bytes: the reason is %q, and it is kept (%t)", length, reason, f != nil)
		}
	}
}

func TestAResponseWithOver64KiBOfHeadersIsNotShared(t *testing.T) {
	for size, want := range map[int]policy.Reason{64 << 10: "", 64<<10 + 1: "response-header"} {
		h := policy.Header{"x-a": {strings.Repeat("x", size-len("x-a: \r\n"))}}
		if _, reason := query(t, "GET /a").Describe(200, h, now, now); reason != want {
			t.Errorf("%d bytes: the reason is %q, want %q", size, reason, want)
		}
	}
}

func TestAResponseWithOver32KiBOfBasicHeadersIsNotShared(t *testing.T) {
	for size, want := range map[int]policy.Reason{32 << 10: "", 32<<10 + 1: "response-header"} {
		// In an FMD, two lengths and the count of fields take 6 bytes.
		h := policy.Header{"link": {strings.Repeat("x", size-len("link")-6)}}
		if _, reason := query(t, "GET /a").Describe(200, h, now, now); reason != want {
			t.Errorf("%d bytes: the reason is %q, want %q", size, reason, want)
		}
	}
}

func TestOver32KiBOfSharedHeadersOnlyTheBasicOnesTravel(t *testing.T) {
	const exposes = "access-control-expose-headers"
	for size, travels := range map[int]bool{32 << 10: true, 32<<10 + 1: false} {
		// In an FMD, four lengths and the count of fields take 10 bytes.
		h := policy.Header{exposes: {"x-a"}, "x-a": {strings.Repeat("x", size-len(exposes)-2*len("x-a")-10)}}
		f, reason := query(t, "GET /a").Describe(200, h, now, now)
		if reason != "" {
			t.Fatalf("%d bytes: the reason is %q", size, reason)
		}
		if got := f.Header["x-a"] != nil; got != travels || f.Header[exposes] == nil {
			t.Errorf("%d bytes: the FMD has %d fields", size, len(f.Header))
		}
	}
}

func TestAPostBodyOfUpTo64KiBGoesIntoAKey(t *testing.T) {
	start := "POST /a " + strings.Repeat("x", 64<<10-1)
	if query(t, start+"a").Key == query(t, start+"b").Key {
		t.Error("the last byte is not in the key")
	}
	if _, reason := match(t, start+"ab"); reason != "request-body" {
		t.Errorf("with a byte more, the reason is %q", reason)
	}
}
