package store_test

import (
	"testing"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

func TestReplicasMayTakeAQuarterOfTheStore(t *testing.T) {
	const quarter, record = 1 << 20, 4096
	s := open(t, new(store.Memory), 4*quarter)
	if _, fits := s.ExpectReplica(digest.Key{1}, quarter-record+1); fits {
		t.Error("a byte over a quarter fits")
	}
	done, fits := s.ExpectReplica(digest.Key{1}, quarter-record)
	if !fits {
		t.Fatal("a quarter does not fit")
	}
	if _, fits := s.ExpectReplica(digest.Key{2}, 1); fits {
		t.Error("another fits beside it")
	}
	done()
	if _, fits := s.ExpectReplica(digest.Key{2}, 1); !fits {
		t.Error("another does not fit once the room is free")
	}
}
