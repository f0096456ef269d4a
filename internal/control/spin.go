package control

import (
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

const (
	spinTime = 50 * time.Microsecond  // about what a sleep and a wake cost
	busyTime = 3 * time.Microsecond   // after which the other side may need this CPU
	wakeTime = 200 * time.Microsecond // for a process on an idle CPU to wake and answer

	// After so many failed spins in a row, only one wait in spinRetry spins.
	spinMisses = 4
	spinRetry  = 16
)

var (
	oneCPU = runtime.NumCPU() == 1
	// yielding is held by the one goroutine that may spin past busyTime.
	yielding atomic.Bool
	// lastRing is when this process last woke another, whose answer it may now await.
	lastRing atomic.Int64
)

// spin watches the waiters' words for a short while, and reports whether one
// changed. The first waiter keeps the account for all.
func spin(ws []*Waiter) bool {
	lead := ws[0]
	if lead.spun || slices.ContainsFunc(ws, func(w *Waiter) bool { return !w.turn }) {
		return false
	}
	misses := &lead.h.misses[lead.list]
	if n := misses.Load(); n < spinMisses || n%spinRetry == 0 {
		now := sys.Now()
		if lead.spinUntil == 0 {
			lead.busyUntil = now + busyTime
			lead.spinUntil = max(now+spinTime, time.Duration(lastRing.Load())+wakeTime)
		}
		for _, w := range ws {
			w.cover()
		}
		if watch(ws, now, lead.busyUntil, lead.spinUntil) {
			for _, w := range ws {
				w.missed = w.covering
			}
			if n != 0 {
				misses.Store(0)
			}
			return true
		}
	}
	misses.Add(1)
	lead.spun = true
	return false
}

func watch(ws []*Waiter, now, busyUntil, until time.Duration) bool {
	for ; now < busyUntil && !oneCPU; now = sys.Now() {
		if changed(ws) {
			return true
		}
	}
	if now >= until || !yielding.CompareAndSwap(false, true) {
		return false
	}
	defer yielding.Store(false)
	for ; now < until; now = sys.Now() {
		if oneCPU {
			runtime.Gosched() // the other side may be a goroutine
		}
		sys.Yield()
		if changed(ws) {
			return true
		}
	}
	return false
}

func changed(ws []*Waiter) bool {
	for _, w := range ws {
		if peer.Changed(w.stamps[:w.nstamps]) {
			return true
		}
	}
	return false
}

// Pause lets a little time pass without touching shared memory, if that can help.
func Pause(d time.Duration) {
	for until := sys.Now() + d; !oneCPU && sys.Now() < until; {
		continue
	}
}

// cover saves wakers from ringing a sleeper for a change that this newcomer, which
// is spinning, will take first. If it dies meanwhile, a patrol wakes the sleeper.
func (w *Waiter) cover() {
	if w.list.ordered() && !w.Noticed() && w.h.Armed(w.list) {
		w.covering = w.h.line(w.list).armed.CompareAndSwap(1, 0)
		fault.Point("line.covered")
	}
}

// uncover arms the line again. Unless the caller will see for itself whether a
// change was missed, it also rings.
func (w *Waiter) uncover(ring bool) {
	if w.covering {
		w.covering, w.missed = false, false
		w.h.line(w.list).armed.Store(1)
		if ring {
			w.h.Wake(w.list)
		}
	}
}
