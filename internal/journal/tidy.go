package journal

import (
	"time"

	"github.com/pipepost/pipepost/internal/wait"
)

const (
	// A log in steady use drains all the time, and would pay dearly to give
	// its space back each time. It keeps up to warmMost until it has been idle.
	warmMost = 32 << 20
	idleTime = 250 * time.Millisecond
)

// Drained reports whether the head has reached the tail.
func (j *Journal) Drained() bool { return j.Head.Load().Count() == j.Tail.Load().Count() }

// Tidy gives space back if the log has drained, and leaves the next time to a timer.
// A reader calls it when it has caught up.
func (j *Journal) Tidy() {
	if j.tidying.Load() && j.spool.Warm() <= warmMost {
		return
	}
	// These have work for the timer that Untidy does not know of.
	later := j.buffers != nil || j.checkpoints != nil || j.hooks.Idle != nil
	if now := j.spool.Untidy() && j.checkpoints == nil && j.Drained(); now {
		j.spool.Trim()
	} else if !later {
		return
	}
	if j.tidying.CompareAndSwap(false, true) {
		j.tidyWhenIdle(j.Head.Load(), j.Tail.Load())
	}
}

func (j *Journal) tidyWhenIdle(head, tail Word) {
	time.AfterFunc(idleTime, func() {
		if j.h.Enter() != nil {
			return
		}
		defer j.h.Exit()
		if j.Head.Load() != head || j.Tail.Load() != tail {
			j.tidyWhenIdle(j.Head.Load(), j.Tail.Load())
			return
		}
		j.tidying.Store(false)
		_ = j.Checkpoint(wait.Brief) // the next send reports a failure
		j.trim()
	})
}

func (j *Journal) trim() {
	if j.hooks.Idle != nil {
		j.hooks.Idle()
	}
	if j.spool.Untidy() {
		j.spool.Trim()
	}
	if j.buffers != nil {
		j.buffers.Trim()
	}
}
