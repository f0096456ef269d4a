package wait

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

	// A yield that takes so long gave a busy neighbour a whole time slice. Each runs up a debt
	// of so many times its length, and yielding is off while the debt is more than is forgiven.
	// That bounds the share of time lost, and lets one hiccup on a quiet machine pass.
	slowYield    = 500 * time.Microsecond
	yieldPenalty = 50
	forgiven     = 150 * time.Millisecond
	largestDebt  = time.Second
)

var (
	oneCPU = runtime.NumCPU() == 1
	// yielding is held by the one goroutine that may spin past busyTime.
	yielding atomic.Bool
	// debtEnds is when the debt for slow yields will have been paid.
	debtEnds atomic.Int64
	// lastRing is when this process last woke another, whose answer it may now await.
	lastRing atomic.Int64
)

type spinState struct {
	busyUntil time.Duration
	spinUntil time.Duration
	spun      bool // the spin is used up until the next sleep
	disarmed  bool // it has disarmed the line while it spins
	missed    bool // and a change has come since, for which nobody was rung
}

func (s *spinState) restartSpin() { s.spun, s.spinUntil = false, 0 }

// spin watches the waiters' words for a short while, and reports whether one
// changed. The first waiter keeps the account for all.
func spin(ws []*Waiter) bool {
	lead := ws[0]
	if lead.spun || slices.ContainsFunc(ws, func(w *Waiter) bool { return !w.turn }) {
		return false
	}
	misses := &lead.lines.misses[lead.list]
	if n := misses.Load(); n < spinMisses || n%spinRetry == 0 {
		for _, w := range ws {
			w.disarm()
		}
		if lead.watch(ws) {
			for _, w := range ws {
				w.missed = w.disarmed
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

// looksPerClock is how often the words are read for each reading of the clock, which
// takes several times as long.
const looksPerClock = 16

func (s *spinState) watch(ws []*Waiter) bool {
	now := sys.Now()
	if s.spinUntil == 0 {
		s.busyUntil = now + busyTime
		s.spinUntil = max(now+spinTime, time.Duration(lastRing.Load())+wakeTime)
	}
	for ; now < s.busyUntil && !oneCPU; now = sys.Now() {
		for range looksPerClock {
			if changed(ws) {
				return true
			}
		}
	}
	if !sys.CanYield || now >= s.spinUntil || isBusy(now) || !yielding.CompareAndSwap(false, true) {
		return false
	}
	defer yielding.Store(false)
	for now < s.spinUntil {
		if oneCPU {
			runtime.Gosched() // the other side may be a goroutine
			now = sys.Now()
		}
		if now = yield(now); changed(ws) {
			return true
		}
	}
	return false
}

// yield offers this thread's CPU to another. It takes the time before, and returns the time after.
func yield(before time.Duration) time.Duration {
	sys.Yield()
	now := sys.Now()
	if now-before > slowYield {
		debtEnds.Store(int64(min(max(time.Duration(debtEnds.Load()), now)+yieldPenalty*(now-before), now+largestDebt)))
	}
	return now
}

// Gather lets other goroutines and processes run for as long as they keep changing a word,
// but no longer than a spin. It goes before a costly step that serves all who have come.
func Gather(word *atomic.Uint64) {
	now := sys.Now()
	for until := now + wakeTime; now < until && !isBusy(now); {
		seen := word.Load()
		runtime.Gosched()
		if now = yield(sys.Now()); word.Load() == seen {
			return
		}
	}
}

func isBusy(now time.Duration) bool { return int64(now+forgiven) < debtEnds.Load() }

func changed(ws []*Waiter) bool {
	for _, w := range ws {
		if peer.Changed(w.stamps[:w.nstamps]) {
			return true
		}
	}
	return false
}

// disarm saves wakers from ringing a sleeper for a change that this newcomer, which
// is spinning, will take first. If it dies meanwhile, a patrol wakes the sleeper.
func (w *Waiter) disarm() {
	if w.list.isLine() && !w.Noticed() && w.lines.Armed(w.list) {
		w.disarmed = w.lines.line(w.list).armed.CompareAndSwap(1, 0)
		fault.Point("line.disarmed-to-spin")
	}
}

// rearm undoes disarm. Unless the caller will see for itself whether a change was
// missed, it also rings.
func (w *Waiter) rearm(ring bool) {
	if w.disarmed {
		w.disarmed, w.missed = false, false
		w.lines.line(w.list).armed.Store(1)
		if ring {
			w.lines.Wake(w.list)
		}
	}
}
