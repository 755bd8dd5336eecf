//go:build !linux

package datadir

import "os"

// punchHole does nothing here. A free slot keeps its space until it is reused, or its pack is empty.
func punchHole(*os.File, int64, int64) {}
