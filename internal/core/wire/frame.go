package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// Protocol is the libp2p protocol ID. A stream carries one request, and then its
// replies.
const Protocol = "/crowdcache/share/1.0.0"

// MaxFrame is the greatest length of a frame, and has room for the FMD of the
// longest body. A frame is:
//
//	length  4 bytes, big-endian, of what follows
//	type    1 byte
//	fields  in the protobuf wire format
const MaxFrame = 1 << 20

// Errors of [Read].
var (
	ErrTooLong     = errors.New("wire: the frame is over 1 MiB")
	ErrUnknownType = errors.New("wire: unknown message type")
)

// A Message is one of this package's pointer types.
type Message interface {
	codec.Struct
	messageType() messageType
}

// Append appends a message's type and fields to b.
func Append(b []byte, m Message) []byte {
	b = append(b, byte(m.messageType()))
	return codec.Append(b, m)
}

// Decode undoes Append. The message refers to data.
func Decode(data []byte) (Message, error) {
	if len(data) == 0 {
		return nil, codec.ErrMalformed
	}
	m := newMessage(messageType(data[0]))
	if m == nil {
		return nil, ErrUnknownType
	}
	if err := codec.Decode(data[1:], m); err != nil {
		return nil, err
	}
	return m, nil
}

// frames spares an allocation for every chunk sent.
var frames = sync.Pool{New: func() any { return new([]byte) }}

// Write sends one message in one call to w.
func Write(w io.Writer, m Message) error {
	buffer, _ := frames.Get().(*[]byte)
	defer frames.Put(buffer)
	*buffer = append((*buffer)[:0], 0, 0, 0, 0) // for the length
	*buffer = Append(*buffer, m)
	frame := *buffer
	length := len(frame) - 4
	if length > MaxFrame {
		return ErrTooLong
	}
	binary.BigEndian.PutUint32(frame, uint32(length))
	_, err := w.Write(frame)
	return err
}

// wholeChunk is how the [ReplyChunk] of a whole chunk starts: the type, the tag of field 1, and
// [chunk.Size] as a varint. What follows it is read straight into a buffer from [NewBuffer].
const wholeChunk = string(rune(typeReplyChunk)) + "\x0a\x80\xc0\x02"

// Read receives one message. It returns [io.EOF] only between messages.
func Read(r io.Reader) (Message, error) {
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(prefix[:])
	if length > MaxFrame {
		return nil, ErrTooLong
	}
	if int(length) == len(wholeChunk)+chunk.Size {
		head, err := readFrame(r, len(wholeChunk))
		if err != nil {
			return nil, err
		}
		if string(head) == wholeChunk {
			data := NewBuffer()
			if err := fill(r, data); err != nil {
				return nil, err
			}
			return &ReplyChunk{Data: data}, nil
		}
		r = io.MultiReader(bytes.NewReader(head), r)
	}
	frame, err := readFrame(r, int(length))
	if err != nil {
		return nil, err
	}
	return Decode(frame)
}

// readFrame allocates a long frame as it arrives, so that four bytes from a
// stranger cannot claim a megabyte.
func readFrame(r io.Reader, length int) ([]byte, error) {
	var frame []byte
	for len(frame) < length {
		have := len(frame)
		more := min(length-have, max(have, 64<<10))
		frame = append(frame, make([]byte, more)...)
		if err := fill(r, frame[have:]); err != nil {
			return nil, err
		}
	}
	return frame, nil
}

// fill reads a part of a frame that has begun.
func fill(r io.Reader, part []byte) error {
	_, err := io.ReadFull(r, part)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
