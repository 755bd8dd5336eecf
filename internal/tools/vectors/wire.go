package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"slices"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// The protobuf wire types.
const (
	varintType  = 0
	fixed64Type = 1
	bytesType   = 2
	fixed32Type = 5
)

func limits(random) []vector {
	return []vector{
		{"chunkSize", chunk.Size},
		{"maxLength", fmd.MaxLength},
		{"maxSkewMs", fmd.MaxSkew.Milliseconds()},
		{"maxHandover", wire.MaxHandover},
		{"maxRun", wire.MaxRun},
		{"maxContacts", wire.MaxContacts},
		{"leaseAction", object{"take": wire.Take, "await": wire.Await, "release": wire.Release, "pass": wire.Pass}},
		{"ruling", object{"passed": wire.Passed, "granted": wire.Granted, "taken": wire.Taken, "listed": wire.Listed}},
	}
}

// messages returns, of each type, the empty message and some random ones.
func (r random) messages(all bool) []wire.Message {
	messages := emptyMessages()
	for range 20 {
		for _, m := range emptyMessages() {
			r.fill(reflect.ValueOf(m).Elem(), all)
			messages = append(messages, m)
		}
	}
	return messages
}

func messagesToEncode(r random) (vectors []vector) {
	for _, m := range r.messages(false) {
		vectors = append(vectors, vector{describeMessage(m), wire.Append(nil, m)})
	}
	return vectors
}

func messagesToDecode(r random) (vectors []vector) {
	var valid, doubtful [][]byte
	for kind := range 256 {
		valid = append(valid, []byte{byte(kind)})
	}
	for _, m := range r.messages(true) {
		valid = append(valid, wire.Append(nil, m))
	}
	for _, m := range r.messages(false) {
		data := wire.Append(nil, m)
		other := must(wire.Decode(data[:1]))
		r.fill(reflect.ValueOf(other).Elem(), false)
		twice := slices.Concat(data, wire.Append(nil, other)[1:])
		doubtful = append(doubtful, r.mutate(data), r.mutate(data), r.mutate(data), twice)
	}
	for _, m := range emptyMessages() {
		for _, field := range oddFields(len(m.Fields()) + 1) {
			doubtful = append(doubtful, append(wire.Append(nil, m), field...))
		}
	}
	for _, count := range []int{wire.MaxItems, wire.MaxItems + 1} {
		doubtful = append(doubtful,
			wire.Append(nil, &wire.Welcome{Nodes: make([]string, count)}),
			wire.Append(nil, &wire.Purges{Purges: make([]wire.Purge, count)}),
			wire.Append(nil, &wire.RequestChunk{IDs: r.list(int64(count) * chunk.Size).IDs}))
	}

	for _, data := range slices.Concat(valid, slices.DeleteFunc(doubtful, onlyGoCanJudge)) {
		vectors = append(vectors, vector{data, decodeMessage(data)})
	}
	return vectors
}

// oddFields returns, for each number up to last, a field of every wire type, and varints at
// the edges of their range.
func oddFields(last int) (fields [][]byte) {
	for number := range uint64(last + 1) {
		add := func(wireType uint64, content []byte) {
			fields = append(fields, append(binary.AppendUvarint(nil, number<<3|wireType), content...))
		}
		for _, n := range []uint64{2, 1 << 62, 1<<63 - 1, 1<<63 + 1<<12} {
			add(varintType, binary.AppendUvarint(nil, n))
		}
		add(varintType, []byte{0x81, 0})
		add(varintType, append(bytes.Repeat([]byte{0x80}, 9), 2))
		add(varintType, append(bytes.Repeat([]byte{0x80}, 10), 0))
		add(fixed64Type, []byte("\x78\x01\x78\x01\x78\x01\x78\x01")) // As a struct, these would be unknown fields.
		add(fixed32Type, []byte("\x78\x01\x78\x01"))
		add(fixed32Type, []byte{0})
		for _, length := range []byte{0, 31, 32, 33} {
			add(bytesType, append([]byte{length}, bytes.Repeat([]byte{0x78}, int(length))...))
		}
		add(bytesType, binary.AppendUvarint(nil, 1<<63))
		for _, unknown := range []uint64{3, 4, 6, 7} {
			add(unknown, []byte{0})
		}
	}
	return fields
}

// onlyGoCanJudge reports whether data has no type, or may be at fault in a field that the reader skips.
func onlyGoCanJudge(data []byte) bool {
	m, err := wire.Decode(data[:min(len(data), 1)])
	return len(data) == 0 || err == nil && hasUnread(data[1:], reflect.TypeOf(m).Elem())
}

func decodeMessage(data []byte) any {
	if empty, err := wire.Decode(data[:1]); errors.Is(err, wire.ErrUnknownType) || betweenNodes(empty) {
		return "unknown"
	}
	m, err := wire.Decode(data)
	if err != nil {
		return nil
	}
	return describeMessage(m)
}
