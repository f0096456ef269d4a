package wait

import (
	"context"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
)

// Invariants:
//   - A guard is one word: its holder's Ref, or 0, and the bit abandoned.
//   - Whoever finds the holder stale takes the guard over and sets the bit, in
//     one compare-and-swap. Only Unlock clears it. So if the one who repairs dies
//     too, the next is told as well.
//   - A holder that dies between letting go and ringing leaves a sleeper that was
//     watching it, or that a patrol wakes.

const abandoned = 1 << 63

// A Guard is a lock that survives its holder's death. Goroutines that share a
// handle exclude one another too.
type Guard struct {
	lines *Lines
	word  *atomic.Uint64
	line  *line
	list  List
}

// Guard returns guard 0 or 1. It touches no shared memory.
func (l *Lines) Guard(i int) *Guard { return &l.guards[i] }

// GuardLine returns the line of those who wait for guard 0 or 1.
func GuardLine(i int) List { return firstLine + List(i) }

// GuardState returns the holder of guard 0 or 1, which may be stale, and
// whether an earlier one died.
func GuardState(b *block.Block, i int) (holder block.Ref, wasAbandoned bool) {
	word := block.Header[shared](b).guards[i].Load()
	return block.RefIn(word), word&abandoned != 0
}

// Holder returns the guard's holder, which may be stale, or 0.
func (g *Guard) Holder() block.Ref { return block.RefIn(g.word.Load()) }

// Mine reports whether this handle holds the guard.
func (g *Guard) Mine() bool { return g.Holder() == g.lines.slot.Ref }

// Abandoned reports whether a holder has died since the last Unlock.
func (g *Guard) Abandoned() bool {
	word := g.word.Load()
	holder := block.RefIn(word)
	return word&abandoned != 0 || holder != 0 && !g.lines.slot.Alive(holder) && g.Holder() == holder
}

// Waiter returns a waiter for LockAs.
func (g *Guard) Waiter(p Patience) Waiter { return g.lines.Waiter(g.list, p) }

// Lock takes the guard, and reports whether what it guards needs repair. If the
// guard is free it looks at neither ctx nor the object's life.
func (g *Guard) Lock(ctx context.Context, p Patience) (repair bool, err error) {
	if g.Grab() {
		return false, nil
	}
	return g.lockSlowly(ctx, p, false)
}

// Grab takes the guard if it is free, needs no repair, and is due to no waiter.
func (g *Guard) Grab() bool {
	ok := g.line.mayPass() && g.word.CompareAndSwap(0, uint64(g.lines.slot.Ref))
	if ok {
		g.taken()
	}
	return ok
}

// GrabAlone is Grab, but only if nobody waits. It needs no clock, and is inlined.
func (g *Guard) GrabAlone() bool {
	if g.line.oldest.Load() != 0 || !g.word.CompareAndSwap(0, uint64(g.lines.slot.Ref)) {
		return false
	}
	g.taken()
	return true
}

// TryLock is Lock, but gives errs.Busy if a live handle holds the guard.
func (g *Guard) TryLock() (repair bool, err error) {
	return g.lockSlowly(context.Background(), Brief, true)
}

func (g *Guard) lockSlowly(ctx context.Context, p Patience, try bool) (repair bool, err error) {
	w := g.Waiter(p)
	if repair, err = g.lock(ctx, &w, try, nil); err != nil {
		w.Leave()
	} else {
		w.Pass()
	}
	return repair, err
}

// LockAs is Lock by a waiter that the caller made, and ends. If waiting is not nil, it
// is told who holds the guard each time that the waiter is about to wait.
func (g *Guard) LockAs(ctx context.Context, w *Waiter, waiting func(holder block.Ref)) (repair bool, err error) {
	return g.lock(ctx, w, false, waiting)
}

func (g *Guard) lock(ctx context.Context, w *Waiter, try bool, waiting func(block.Ref)) (repair bool, err error) {
	for {
		turn, err := w.Look(ctx)
		if err != nil {
			return false, err
		}
		word := g.word.Load()
		holder := block.RefIn(word)
		if try && holder != 0 && g.lines.slot.Alive(holder) {
			return false, errs.Busy
		}
		if turn && !g.lines.slot.Attached(holder) {
			next := word&abandoned | uint64(g.lines.slot.Ref)
			if holder != 0 {
				next |= abandoned
			}
			if !g.word.CompareAndSwap(word, next) {
				continue
			}
			g.taken()
			return next&abandoned != 0, nil
		}
		if turn {
			w.Expect(g.word, word)
			w.Watch(holder)
		}
		if waiting != nil && holder != 0 {
			if waiting(holder); !turn {
				w.Expect(g.word, word)
			}
		}
		if err := w.Wait(ctx); err != nil {
			return false, err
		}
	}
}

func (g *Guard) taken() {
	race.Acquire(g.lines.slot.ID)
	fault.Point("guard.locked")
}

// Unlock lets go of the guard, and says that what it guards is in order. It
// reports false if this handle does not hold it.
func (g *Guard) Unlock() bool {
	if !g.UnlockQuietly() {
		return g.release(0)
	}
	g.released()
	return true
}

// LetGo is Unlock, but leaves any repair that is due to the next holder.
func (g *Guard) LetGo() bool { return g.release(abandoned) }

// UnlockQuietly is Unlock for a guard that needs no repair, but wakes nobody. It
// touches only the guard's word.
func (g *Guard) UnlockQuietly() bool {
	race.Release(g.lines.slot.ID)
	return g.word.CompareAndSwap(uint64(g.lines.slot.Ref), 0)
}

func (g *Guard) release(keep uint64) bool {
	word := g.word.Load()
	if block.RefIn(word) != g.lines.slot.Ref {
		return false
	}
	race.Release(g.lines.slot.ID)
	if !g.word.CompareAndSwap(word, word&keep) {
		return false
	}
	g.released()
	return true
}

func (g *Guard) released() {
	if fault.Point("guard.unlocked"); g.line.armed.Load() != 0 {
		g.lines.wakeFirst(g.list)
	}
}
