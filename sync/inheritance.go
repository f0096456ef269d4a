package sync

import (
	"cmp"
	"context"
	"math"
	"runtime"
	"slices"
	stdsync "sync"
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
//   - A boost whose holder has ended is free. So is one whose waiter ended before it had
//     filled it.

type boost struct {
	state  atomic.Uint64 // phase << 40 | the waiter's Ref
	holder block.Ref
	thread int32
	old    sys.Priority
	raised sys.Priority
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
	if err == nil {
		lent.locked(in)
		in.h.Lines.WakeAll() // so that every waiter finds the new holder
	}
	return err
}

func (in *inheritance) await(ctx context.Context, p wait.Patience) error {
	own, _ := sys.PriorityOf(0) // if that fails, it is an ordinary one
	w := in.guard.Waiter(p)
	w.Tag = uint64(own.Urgency()) // so that it follows no goroutine of another priority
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
	if !in.h.Alive(holder) { // after the listing, so that the PID was not another's
		return
	}
	for _, thread := range threads {
		if old, err := sys.PriorityOf(thread); err == nil && old.Urgency() < to.Urgency() {
			to.Flags = old.Flags
			if !in.raiseThread(holder, thread, old, to) {
				return
			}
		}
	}
}

func (in *inheritance) raiseThread(holder block.Ref, thread int, old, to sys.Priority) bool {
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
	b.holder, b.thread, b.old, b.raised = holder, int32(thread), old, to
	b.state.Store(boostState(raising, h.Ref))
	fault.Point("boost.noted")
	ok := in.guard.Holder() == holder && sys.SetPriority(thread, to) == nil
	if ok {
		b.state.Store(boostState(raised, h.Ref))
	} else {
		b.state.Store(0)
	}
	h.Lines.WakeTagged(0)
	return ok
}

// unlocked undoes the boosts of this handle, which has let go of the guard.
func (in *inheritance) unlocked(p wait.Patience) {
	var found []boosted
	for i := range in.boosts.Len() {
		b := in.boosts.At(i)
		if state := in.settled(b, p); state>>block.RefBits >= raising && b.holder == in.h.Ref {
			if mine := (boosted{int(b.thread), b.old, b.raised}); b.state.CompareAndSwap(state, 0) {
				found = append(found, mine)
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

type boosted struct {
	thread      int
	old, raised sys.Priority
}

// lentPriorities is what this process has to undo. One boost's old priority may be another's
// raised one, so they are undone together, when no mutex that it holds has any.
type lentPriorities struct {
	mu      stdsync.Mutex
	held    []*inheritance
	pending []boosted
}

var lent lentPriorities

func (l *lentPriorities) locked(in *inheritance) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = append(l.held, in)
}

func (l *lentPriorities) unlocked(in *inheritance, found []boosted) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.held, in); i >= 0 {
		l.held = slices.Delete(l.held, i, i+1)
	}
	if l.pending = append(l.pending, found...); len(l.pending) > 0 && !slices.ContainsFunc(l.held, (*inheritance).isBoosted) {
		restore(l.pending)
		l.pending = nil
	}
}

// restore gives each thread the lowest of its old priorities. A thread that was started
// meanwhile has a raised one from its parent, and gets the lowest of all.
func restore(all []boosted) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	slices.SortFunc(all, func(a, b boosted) int { return cmp.Compare(a.old.Urgency(), b.old.Urgency()) })
	lower := func(thread int) {
		now, err := sys.PriorityOf(thread)
		i := slices.IndexFunc(all, func(b boosted) bool { return b.thread == thread })
		if i < 0 && thread > slices.MaxFunc(all, func(a, b boosted) int { return a.thread - b.thread }).thread {
			i = 0
		}
		if err == nil && i >= 0 && slices.ContainsFunc(all, func(b boosted) bool { return b.raised.Urgency() == now.Urgency() }) {
			_ = sys.SetPriority(thread, all[i].old) // which needs no privilege
		}
	}
	self := sys.Thread()
	for done := map[int]bool{self: true}; ; {
		threads := slices.DeleteFunc(sys.Threads(block.PID), func(thread int) bool { return done[thread] })
		if len(threads) == 0 {
			break
		}
		for _, thread := range threads {
			lower(thread)
			done[thread] = true
		}
	}
	lower(self) // last, since it may not run again for a while
}
