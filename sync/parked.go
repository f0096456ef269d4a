package sync

import (
	"slices"

	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// nextParked returns the live waiter on a condition that is due a signal.
func nextParked(h *object.Handle, condition uint64) (next wait.Record, found bool) {
	for {
		found = false
		for r := range h.Lines.Records {
			if r.List() == wait.Parked && r.Tag() == condition && (!found || wait.ByRank(r, next) < 0) {
				next, found = r, true
			}
		}
		if !found || h.Alive(next.Ref()) {
			return next, found
		}
	}
}

// allParked returns the waiters on a condition, in the order they are due.
func allParked(h *object.Handle, condition uint64) (all []wait.Record) {
	for r := range h.Lines.Records {
		if r.List() == wait.Parked && r.Tag() == condition {
			all = append(all, r)
		}
	}
	slices.SortFunc(all, wait.ByRank)
	return all
}
