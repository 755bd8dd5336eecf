package store_test

import (
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/testutil/prototest"
)

func TestTheRecordAgreesWithTheProtoFile(t *testing.T) {
	prototest.Check(t, prototest.Schema{
		File:       "record.proto",
		Structs:    []codec.Struct{new(store.Record)},
		NotEncoded: []string{"Replica", "Stored", "StoredAt"},
	})
}
