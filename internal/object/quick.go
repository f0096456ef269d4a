package object

import (
	"runtime"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/wait"
)

// Enter and Exit would be two thirds of the cost of an uncontended lock and unlock.
// A handle that is much used goes without them, on these terms:
//   - Its Close does not unmap the block, but puts blank memory in its place, and
//     the garbage collector unmaps that. So a late store harms nothing.
//   - It looks at closed after it takes the guard. If that is not set, Close will
//     find the guard held, and let go of it. If it is, the guard is given back; at
//     worst another has taken it over by then, and is told of a death.
//
// A handle that is little used is left as it is, so that a program which opens and
// closes many does not pile up mappings between collections.

var usesBeforeQuick = fault.Shorten[uint32](1000, 2)

// CountUse is called, after Enter, by each lock that was not quick.
func (h *Handle) CountUse() {
	if h.uses.Load() < usesBeforeQuick {
		h.uses.Add(1)
	}
}

func (h *Handle) quick() bool { return h.uses.Load() >= usesBeforeQuick && !h.Lines.Closed() }

// QuickLock takes guard 0 if nothing at all is in the way. It needs no Enter.
func (h *Handle) QuickLock() bool {
	g := h.Lines.Guard(0)
	locked := h.quick() && g.Grab()
	if locked && (h.Gone() || h.Lines.Closed()) {
		g.UnlockQuietly() // what ended the handle also wakes the waiters
		locked = false
	}
	runtime.KeepAlive(h)
	return locked
}

// QuickUnlock unlocks guard 0 in the usual case, and needs no Enter.
func (h *Handle) QuickUnlock() bool {
	unlocked := h.quick() && h.Lines.Guard(0).UnlockQuietly()
	if unlocked {
		fault.Point("guard.unlocked-quickly")
	}
	if unlocked && h.Lines.Armed(wait.GuardLine(0)) && h.Enter() == nil {
		h.Lines.Wake(wait.GuardLine(0))
		h.Exit()
	}
	runtime.KeepAlive(h)
	return unlocked
}
