package sqlcache

import (
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/testutil/prototest"
)

func TestMessagesAgreeWithTheProtoFile(t *testing.T) {
	prototest.Check(t, prototest.Schema{
		File:    "strong_sql.proto",
		Structs: []codec.Struct{new(command), new(reply)},
		Enums: map[string]map[string]int{
			"Verb": {
				"Query":    int(verbQuery),
				"Exec":     int(verbExec),
				"Ping":     int(verbPing),
				"Begin":    int(verbBegin),
				"Commit":   int(verbCommit),
				"Rollback": int(verbRollback),
			},
		},
	})
}
