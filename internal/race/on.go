//go:build race

package race

import "sync/atomic"

// Objects are told apart by id, not address, since each handle has its own
// mapping. Two that share an entry can hide a race but never invent one.
var clocks [1024]atomic.Uint32

// Release comes before a step that lets another goroutine through the object
// with the given id.
func Release(id uint64) { clocks[id%uint64(len(clocks))].Add(1) }

// Acquire comes after a step that such a release allowed.
func Acquire(id uint64) { clocks[id%uint64(len(clocks))].Load() }

// Enabled says whether the race detector is on.
const Enabled = true
