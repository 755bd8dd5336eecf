package main

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// The parts of the WebAssembly binary format that joinSegments needs.
const (
	wasmHeader  = 8
	dataSection = 11
	i32Const    = 0x41
	end         = 0x0b
)

// joinSegments rewrites a module's data as one segment. Go's linker cuts it into some
// 70,000 to leave out the zeros, and their addresses compress far worse than those would.
func joinSegments(module []byte) ([]byte, error) {
	out := bytes.NewBuffer(bytes.Clone(module[:wasmHeader]))
	in := bytes.NewBuffer(module[wasmHeader:])
	for in.Len() > 0 {
		id, _ := in.ReadByte()
		size, err := binary.ReadUvarint(in)
		content := in.Next(int(size))
		if err == nil && id == dataSection {
			content, err = oneSegment(bytes.NewBuffer(content))
		}
		if err != nil {
			return nil, err
		}
		out.Write(binary.AppendUvarint([]byte{id}, uint64(len(content))))
		out.Write(content)
	}
	return out.Bytes(), nil
}

func oneSegment(in *bytes.Buffer) ([]byte, error) {
	var memory []byte
	count, err := binary.ReadUvarint(in)
	for range count {
		head := in.Next(2)
		address, _ := binary.ReadUvarint(in) // It is signed, and never negative.
		tail := in.Next(1)
		size, err := binary.ReadUvarint(in)
		if err != nil || !bytes.Equal(head, []byte{0, i32Const}) || tail[0] != end {
			return nil, errors.New("the engine's data is not laid out as Go 1.26 does it")
		}
		memory = append(memory, make([]byte, max(int(address+size)-len(memory), 0))...)
		copy(memory[address:], in.Next(int(size)))
	}
	section := []byte{1, 0, i32Const, 0, end} // one segment, for memory 0, at address 0
	section = binary.AppendUvarint(section, uint64(len(memory)))
	return append(section, memory...), err
}
