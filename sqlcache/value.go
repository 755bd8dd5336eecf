package sqlcache

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"io"
	"math"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// A value is a byte for its type, a varint for its length, and then that many bytes.
const (
	typeNull = iota
	typeFalse
	typeTrue
	typeInt   // a zigzag varint
	typeFloat // IEEE 754, big-endian
	typeText
	typeBytes
	typeTime // its zone's name, a zero, and what time.Time.MarshalBinary writes
)

// appendValue takes the types that [driver.Value] lists.
func appendValue(b []byte, v driver.Value) []byte {
	var kind byte
	var content []byte
	switch v := v.(type) {
	case bool:
		kind = typeFalse
		if v {
			kind = typeTrue
		}
	case int64:
		kind, content = typeInt, binary.AppendVarint(nil, v)
	case float64:
		kind, content = typeFloat, binary.BigEndian.AppendUint64(nil, math.Float64bits(v))
	case string:
		kind, content = typeText, []byte(v)
	case []byte:
		if v != nil {
			kind, content = typeBytes, v
		}
	case time.Time:
		instant, err := v.MarshalBinary()
		if err != nil { // for its zone
			v = v.UTC()
			instant, _ = v.MarshalBinary()
		}
		zone, _ := v.Zone()
		kind, content = typeTime, append([]byte(zone+"\x00"), instant...)
	}
	b = append(b, kind)
	b = binary.AppendUvarint(b, uint64(len(content)))
	return append(b, content...)
}

func readValue(b []byte) (v driver.Value, rest []byte, err error) {
	length, size := binary.Uvarint(b[min(len(b), 1):])
	if size <= 0 || length > uint64(len(b)-1-size) {
		return nil, nil, codec.ErrMalformed
	}
	content, rest := b[1+size:][:length], b[1+size:][length:]
	switch kind := b[0]; {
	case kind == typeNull:
	case kind == typeFalse, kind == typeTrue:
		v = kind == typeTrue
	case kind == typeInt:
		v, _ = binary.Varint(content)
	case kind == typeFloat && length == 8:
		v = math.Float64frombits(binary.BigEndian.Uint64(content))
	case kind == typeText:
		v = string(content)
	case kind == typeBytes:
		v = bytes.Clone(content) // A caller may write to it, and it is the cache's.
	case kind == typeTime:
		v, err = readTime(content)
	default:
		err = codec.ErrMalformed
	}
	return v, rest, err
}

// readTime keeps the zone's name, which some drivers store.
func readTime(content []byte) (t time.Time, err error) {
	zone, instant, _ := bytes.Cut(content, []byte{0})
	err = t.UnmarshalBinary(instant)
	if name, offset := t.Zone(); name != string(zone) {
		t = t.In(time.FixedZone(string(zone), offset))
	}
	return t, err
}

func appendArgs(b []byte, args []driver.NamedValue) []byte {
	for _, arg := range args {
		b = appendValue(appendValue(b, arg.Name), arg.Value)
	}
	return b
}

func readArgs(b []byte) (args []any, err error) {
	for len(b) > 0 {
		var name, v driver.Value
		name, b, err = readValue(b)
		if err != nil {
			return nil, err
		}
		v, b, err = readValue(b)
		if err != nil {
			return nil, err
		}
		if name, _ := name.(string); name != "" {
			v = sql.Named(name, v)
		}
		args = append(args, v)
	}
	return args, nil
}

// rows is a [driver.Rows] over encoded values.
type rows struct {
	columns []string
	rest    []byte
}

func (r *rows) Columns() []string { return r.columns }
func (*rows) Close() error        { return nil }

func (r *rows) Next(row []driver.Value) (err error) {
	if len(r.rest) == 0 {
		return io.EOF
	}
	for i := 0; i < len(row) && err == nil; i++ {
		row[i], r.rest, err = readValue(r.rest)
	}
	return err
}
