package datadir

import (
	"os"

	"golang.org/x/sys/unix"
)

// punchHole gives a part of a file back to the file system. Where that fails, the part is only kept for reuse.
func punchHole(f *os.File, offset, length int64) {
	_ = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}
