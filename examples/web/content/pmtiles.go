package content

import (
	"encoding/binary"
	"slices"
)

const (
	maxZoom    = 3
	headerSize = 127
)

// RainArchive returns the rain of every tile down to zoom 3, as a PMTiles archive of version 3.
func RainArchive() []byte {
	var tiles [][]byte
	for zoom := range maxZoom + 1 {
		for position := range 1 << (2 * zoom) {
			tiles = append(tiles, onHilbertCurve(zoom, position).Rain())
		}
	}
	directory, metadata, data := directoryOf(tiles), []byte("{}"), slices.Concat(tiles...)

	header := []byte("PMTiles\x03")
	offset := headerSize
	for _, section := range [][]byte{directory, metadata, nil, data} { // The third would have further directories.
		header = binary.LittleEndian.AppendUint64(header, uint64(offset))
		header = binary.LittleEndian.AppendUint64(header, uint64(len(section)))
		offset += len(section)
	}
	for range 3 { // There are as many addresses, entries and contents as tiles.
		header = binary.LittleEndian.AppendUint64(header, uint64(len(tiles)))
	}
	const clustered, uncompressed, typePNG = 1, 1, 2
	header = append(header, clustered, uncompressed, uncompressed, typePNG, 0, maxZoom)
	for _, degrees := range []int32{-180, -85, 180, 85} {
		header = binary.LittleEndian.AppendUint32(header, uint32(degrees*1e7))
	}
	centre := make([]byte, headerSize-len(header))
	return slices.Concat(header, centre, directory, metadata, data)
}

// directoryOf lists tiles that have consecutive IDs and follow each other in the archive.
func directoryOf(tiles [][]byte) []byte {
	var steps, runs, lengths, offsets []byte
	for i, tile := range tiles {
		steps = append(steps, byte(min(i, 1)))
		runs = append(runs, 1)
		lengths = binary.AppendUvarint(lengths, uint64(len(tile)))
		offsets = append(offsets, 0) // It follows the one before.
	}
	offsets[0] = 1 // An offset that is stated is one too high.
	return slices.Concat(binary.AppendUvarint(nil, uint64(len(tiles))), steps, runs, lengths, offsets)
}

// onHilbertCurve returns the tile at a position along the curve by which an archive orders a zoom level.
func onHilbertCurve(zoom, position int) Tile {
	var x, y int
	for side := 1; side < 1<<zoom; side *= 2 {
		right := position / 2 % 2
		down := (position ^ right) % 2
		if down == 0 && right == 1 {
			x, y = side-1-x, side-1-y
		}
		if down == 0 {
			x, y = y, x
		}
		x, y, position = x+side*right, y+side*down, position/4
	}
	return Tile{Zoom: zoom, X: x, Y: y}
}
