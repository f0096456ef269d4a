package sync

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
)

// Under priority inheritance a waiter raises each thread of the holder, which lowers
// itself when it has unlocked. The guard's word stays the truth about who holds the mutex.
//
// Invariants:
//   - A thread's old priority is in a boost before the thread is raised. So the holder
//     can undo it, whenever the waiter dies.
//   - A waiter marks the boost as raising and then checks the holder. A holder unlocks and
//     then looks at the boosts, and waits for one that is raising. So none lands late.
//     Close cannot wait. It takes the boost away, and the waiter then undoes it.
//   - A boost whose holder has ended is free. So is one whose waiter ended before it had
//     filled it.

type boost struct {
	state  atomic.Uint64 // phase << 40 | the waiter's Ref
	holder block.Ref
	change
}

// A change is what a waiter did to one thread.
type change struct {
	thread      int32
	newest      int32 // of the process's threads at the time; a later one may have inherited raised
	old, raised sys.Priority
}

const (
	filling = iota + 1
	raising
	raised
)

func boostState(phase uint64, r block.Ref) uint64 { return phase<<block.RefBits | uint64(r) }

// inheritance is one handle's part in it.
type inheritance struct {
	h      *object.Handle
	guard  *wait.Guard
	boosts block.Table[boost] // a mutex has no loans, so it has their table
}

// newInheritance returns nil for a mutex that has none.
func newInheritance(h *object.Handle) *inheritance {
	if !h.Uses(block.PriorityInheritance) {
		return nil
	}
	h.SetNote(sys.PIDSpace())
	return &inheritance{h, h.Lines.Guard(0), block.TableOf[boost](h.Block, block.LoanTable)}
}

func (in *inheritance) lock(ctx context.Context, p wait.Patience) (err error) {
	if p.Tries() {
		_, err = in.guard.TryLock()
	} else if !in.guard.Grab() {
		err = in.await(ctx, p)
	}
	if err != nil {
		return err
	}
	if lent.locked(in); in.h.Gone() {
		in.letGo(p)
		return ErrGone
	}
	in.h.Lines.WakeAll() // so that every waiter finds the new holder
	return nil
}

// letGo unlocks, if this handle holds the mutex, and leaves any repair to the next holder.
func (in *inheritance) letGo(p wait.Patience) {
	if in.guard.LetGo() {
		in.unlocked(p)
	}
}

func (in *inheritance) await(ctx context.Context, p wait.Patience) error {
	own, _ := sys.PriorityOf(0) // if that fails, it is an ordinary one
	w := in.guard.Waiter(p)
	w.Tag = own.Word() // for the holder to see, and so that it follows no goroutine of another priority
	_, err := in.guard.LockAs(ctx, &w, func(holder block.Ref) { in.raise(holder, own) })
	w.Leave()
	return err
}

// raise gives the holder's threads a priority, if the system allows it.
func (in *inheritance) raise(holder block.Ref, to sys.Priority) {
	pid, _ := in.h.Who(holder)
	if space := in.h.Note(in.h.Ref); space == 0 || in.h.Note(holder) != space || pid == block.PID || to.Urgency() == math.MaxInt {
		return
	}
	threads := sys.Threads(pid)
	if len(threads) == 0 || !in.h.Alive(holder) { // after the listing, so that the PID was not another's
		return
	}
	for _, thread := range threads {
		if old, err := sys.PriorityOf(thread); err == nil && old.Urgency() < to.Urgency() {
			to.Flags = old.Flags
			if !in.raiseThread(holder, change{int32(thread), int32(threads[len(threads)-1]), old, to}) {
				return
			}
		}
	}
}

func (in *inheritance) raiseThread(holder block.Ref, c change) bool {
	h := in.h
	i, err := in.boosts.Claim(&h.Attachment, 0, func(_ int, b *boost) bool {
		state := b.state.Load()
		free := !h.Attached(b.holder) && state>>block.RefBits == raised ||
			!h.Attached(block.RefIn(state)) && (state>>block.RefBits < raising || !h.Attached(b.holder))
		return free && b.state.CompareAndSwap(state, boostState(filling, h.Ref))
	})
	if err != nil {
		return false
	}
	b := in.boosts.At(i)
	b.holder, b.change = holder, c
	noted := boostState(raising, h.Ref)
	b.state.Store(noted)
	fault.Point("boost.noted")
	// The old priority may have been lent for another mutex, and given back since it was read.
	if now, err := sys.PriorityOf(int(c.thread)); err == nil && now.Urgency() < c.old.Urgency() {
		c.old, b.old = now, now
	}
	ok := in.guard.Holder() == holder && sys.SetPriority(int(c.thread), c.raised) == nil
	if !ok {
		b.state.CompareAndSwap(noted, 0)
	} else if !b.state.CompareAndSwap(noted, boostState(raised, h.Ref)) {
		if now, err := sys.PriorityOf(int(c.thread)); err == nil && now.Urgency() == c.raised.Urgency() {
			_ = sys.SetPriority(int(c.thread), c.old) // the holder has closed, and came too soon to undo it
		}
	}
	h.Lines.WakeTagged(0)
	return ok
}

// unlocked undoes the boosts of this handle, which has let go of the guard.
func (in *inheritance) unlocked(p wait.Patience) {
	var found []change
	for i := range in.boosts.Len() {
		b := in.boosts.At(i)
		for state := in.settled(b, p); state>>block.RefBits >= raising && b.holder == in.h.Ref; state = in.settled(b, p) {
			if c := b.change; b.state.CompareAndSwap(state, 0) {
				found = append(found, c)
			}
		}
	}
	lent.unlocked(in, found)
}

// settled returns a boost's state, once no live waiter is raising this handle by it.
func (in *inheritance) settled(b *boost, p wait.Patience) uint64 {
	ctx, w := context.Background(), in.h.Lines.Waiter(wait.Unordered, p)
	w.Outlives = true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		state := b.state.Load()
		if err != nil || state>>block.RefBits != raising || b.holder != in.h.Ref || !in.h.Attached(block.RefIn(state)) {
			return state
		}
		w.Expect(&b.state, state)
		if w.Watch(block.RefIn(state)); w.Wait(ctx) != nil {
			return state
		}
	}
}

// isBoosted reports whether a waiter has raised this handle.
func (in *inheritance) isBoosted() bool {
	for i := range in.boosts.Len() {
		if b := in.boosts.At(i); b.state.Load()>>block.RefBits >= raising && b.holder == in.h.Ref {
			return true
		}
	}
	return false
}

// mostUrgent returns the highest of p and the priorities of other processes' waiters.
func (in *inheritance) mostUrgent(p sys.Priority) sys.Priority {
	for r := range in.h.Lines.Records {
		theirs := sys.PriorityIn(r.Tag())
		if pid, _ := in.h.Who(r.Ref()); r.List() == wait.GuardLine(0) && pid != block.PID && theirs.Urgency() > p.Urgency() {
			p = theirs
		}
	}
	return p
}
