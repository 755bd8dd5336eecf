package fmd_test

import (
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
)

func TestTheLargestFMDTakes852KiB(t *testing.T) {
	// The field's name, two lengths and the count of fields take 7 bytes.
	encode := func(body int64, header int) ([]byte, error) {
		f := &fmd.FMD{
			Status: 200, Made: time.UnixMilli(1), Expires: time.UnixMilli(2),
			Header: map[string][]string{"a": {strings.Repeat("x", header-7)}},
			Body:   chunk.List{Length: body, IDs: make([]chunk.ID, chunk.Count(body))},
			Signer: make([]byte, 32), Signature: make([]byte, 64),
		}
		return f.MarshalBinary()
	}
	if data, err := encode(1<<30, 32<<10); err != nil || len(data) <= 851<<10 || len(data) > 852<<10 {
		t.Errorf("it takes %d bytes, %v", len(data), err)
	}
	if _, err := encode(1<<30+1, 32<<10); err == nil {
		t.Error("a body of over 1 GiB was encoded")
	}
	if _, err := encode(1<<30, 32<<10+1); err == nil {
		t.Error("a header of over 32 KiB was encoded")
	}
}
