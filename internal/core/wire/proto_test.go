package wire_test

import (
	"reflect"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/prototest"
)

func TestMessagesAgreeWithTheProtoFile(t *testing.T) {
	var messages []codec.Struct
	types := map[string]int{}
	for number := range 256 {
		m, err := wire.Decode([]byte{byte(number)})
		if err != nil {
			continue
		}
		if written := wire.Append(nil, m)[0]; int(written) != number {
			t.Errorf("%T is read as type %d, and written as %d", m, number, written)
		}
		messages = append(messages, m)
		types[reflect.TypeOf(m).Elem().Name()] = number
	}
	prototest.Check(t, prototest.Schema{
		File:    "share.proto",
		Structs: messages,
		Enums: map[string]map[string]int{
			"MessageType": types,
			"LeaseAction": {
				"Take":    int(wire.Take),
				"Await":   int(wire.Await),
				"Release": int(wire.Release),
				"Pass":    int(wire.Pass),
			},
			"Ruling": {
				"Passed":  int(wire.Passed),
				"Granted": int(wire.Granted),
				"Taken":   int(wire.Taken),
				"Listed":  int(wire.Listed),
			},
		},
		NotEncoded: []string{"PublicOnly", "Exact", "Referer"},
	})
}
