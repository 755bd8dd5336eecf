package stronghttp

import (
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/testutil/prototest"
)

func TestMessagesAgreeWithTheProtoFile(t *testing.T) {
	prototest.Check(t, prototest.Schema{
		File:       "strong_http.proto",
		Structs:    []codec.Struct{new(fetch), new(page), new(target)},
		NotEncoded: []string{"PublicOnly", "Exact", "Referer"},
	})
}
