package deflate

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"

	"github.com/crowdcache/crowdcache/chunk"
)

// An inflater has room for one byte more than a chunk, by which it knows that there are too many.
type inflater struct {
	reader io.Reader
	buffer [chunk.Size + 1]byte
}

var inflaters = sync.Pool{New: func() any { return &inflater{reader: flate.NewReader(nil)} }}

// Plain returns the chunk in a message that has one of the two forms. It returns
// [chunk.ErrCorrupt] if the message has both, or if deflated is not exactly one DEFLATE
// stream of 1 to [chunk.Size] bytes.
func Plain(data, deflated []byte) ([]byte, error) {
	if len(deflated) == 0 {
		return data, nil
	}
	if len(data) > 0 || len(deflated) > chunk.Size {
		return nil, chunk.ErrCorrupt
	}
	in, _ := inflaters.Get().(*inflater)
	defer inflaters.Put(in)
	return in.inflate(deflated)
}

func (in *inflater) inflate(deflated []byte) ([]byte, error) {
	source := bytes.NewReader(deflated)
	resetter, _ := in.reader.(flate.Resetter)
	err := resetter.Reset(source, nil)
	// io.ReadFull would report a stream that is cut short as it does a short chunk.
	length := 0
	for err == nil && length <= chunk.Size {
		var n int
		n, err = in.reader.Read(in.buffer[length:])
		length += n
	}
	if !errors.Is(err, io.EOF) || length == 0 || length > chunk.Size || source.Len() > 0 {
		return nil, chunk.ErrCorrupt
	}
	return bytes.Clone(in.buffer[:length]), nil
}
