//go:build unix

package datadir

import "syscall"

// nonblock means nothing to a file, but spares package os setting it and taking it back.
const nonblock = syscall.O_NONBLOCK
