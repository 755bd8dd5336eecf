// Package history records, for tests, the reads and writes of some registers, and has
// Porcupine judge whether they are linearizable.
package history

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/anishathalye/porcupine"
)

// ErrAborted is what a write returns if it has surely not happened. After any other error it may yet.
var ErrAborted = errors.New("aborted")

// A History is of registers that start at 0. It is safe for concurrent use.
type History struct {
	clock atomic.Int64

	mu                    sync.Mutex
	done, unsettled       []porcupine.Operation
	reads, writes, aborts int
}

type access struct {
	register, value int
	write           bool
}

// Read records a read, unless it fails.
func (h *History) Read(register int, read func() (int, error)) {
	call := h.clock.Add(1)
	value, err := read()
	op := porcupine.Operation{Input: access{register, value, false}, Call: call, Return: h.clock.Add(1)}
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		h.done, h.reads = append(h.done, op), h.reads+1
	}
}

// Write records a write of a value that no other has.
func (h *History) Write(register int, write func(value int) error) {
	call := h.clock.Add(1)
	err := write(int(call))
	op := porcupine.Operation{Input: access{register, int(call), true}, Call: call, Return: h.clock.Add(1)}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err == nil:
		h.done, h.writes = append(h.done, op), h.writes+1
	case errors.Is(err, ErrAborted):
		h.aborts++
	default:
		op.Return = math.MaxInt64
		h.unsettled = append(h.unsettled, op)
	}
}

// Counts returns how many reads and writes have succeeded, and how many writes were aborted.
func (h *History) Counts() (reads, writes, aborts int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.reads, h.writes, h.aborts
}

// Linearizable judges the history so far.
func (h *History) Linearizable() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	ops, seen := slices.Clone(h.done), map[int]bool{}
	for _, op := range ops {
		seen[op.Input.(access).value] = true
	}
	// An unsettled write that nobody has read can be put last, and would only slow the search.
	for _, op := range h.unsettled {
		if seen[op.Input.(access).value] {
			ops = append(ops, op)
		}
	}
	return porcupine.CheckOperations(porcupine.Model{
		Partition: byRegister,
		Init:      func() any { return 0 },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			return a.write || a.value == state, a.value
		},
	}, ops)
}

func byRegister(ops []porcupine.Operation) (parts [][]porcupine.Operation) {
	for _, op := range ops {
		i := op.Input.(access).register
		parts = append(parts, make([][]porcupine.Operation, max(i+1-len(parts), 0))...)
		parts[i] = append(parts[i], op)
	}
	return parts
}
