package coherent

import (
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/testutil/prototest"
)

func TestMessagesAgreeWithTheProtoFile(t *testing.T) {
	prototest.Check(t, prototest.Schema{
		File:    "strong.proto",
		Structs: []codec.Struct{new(hello), new(notice), new(report), new(question), new(answer)},
		Enums: map[string]map[string]int{
			"Purpose": {"Join": int(purposeJoin), "Read": int(purposeRead), "Call": int(purposeCall), "Ping": int(purposePing)},
		},
	})
}
