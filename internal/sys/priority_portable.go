//go:build !linux || portable

package sys

import "errors"

// Only Linux lets one process change the priority of another's thread. With a PIDSpace
// of 0, nobody tries.

// Lowest is the only priority.
var Lowest Priority

// Urgency is the same for all.
func (Priority) Urgency() int { return 0 }

// PriorityOf gives errors.ErrUnsupported.
func PriorityOf(int) (Priority, error) { return Priority{}, errors.ErrUnsupported }

// SetPriority gives errors.ErrUnsupported.
func SetPriority(int, Priority) error { return errors.ErrUnsupported }

// Thread returns 0.
func Thread() int { return 0 }

// Threads lists none.
func Threads(int) []int { return nil }

// PIDSpace returns 0.
func PIDSpace() uint64 { return 0 }
