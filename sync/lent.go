package sync

import (
	"cmp"
	"runtime"
	"slices"
	stdsync "sync"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/sys"
)

// lentPriorities is the holder's side of priority inheritance: what this process has to undo.
// One boost's old priority may be another's raised one, so all are remembered until every
// thread is back at its own, and no mutex that the process holds has a boost.
type lentPriorities struct {
	mu      stdsync.Mutex
	held    []*inheritance
	changes []change
}

var lent lentPriorities

func (l *lentPriorities) locked(in *inheritance) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = append(l.held, in)
}

// unlocked lowers the process to what the waiters for its other mutexes are due.
func (l *lentPriorities) unlocked(in *inheritance, found []change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.held, in); i >= 0 {
		l.held = slices.Delete(l.held, i, i+1)
	}
	if l.remember(found...); len(l.changes) == 0 {
		return
	}
	due := sys.Lowest
	for _, other := range l.held {
		due = other.mostUrgent(due)
	}
	if l.lowerAll(due) && !slices.ContainsFunc(l.held, (*inheritance).isBoosted) {
		l.changes = nil
	}
	for _, other := range l.held {
		other.h.Lines.WakeAll() // a waiter that came meanwhile found nothing to raise
	}
}

// remember keeps the changes in falling order of their old priorities.
func (l *lentPriorities) remember(changes ...change) {
	for _, c := range changes {
		if !slices.Contains(l.changes, c) {
			l.changes = append(l.changes, c)
		}
	}
	slices.SortFunc(l.changes, func(a, b change) int { return cmp.Compare(b.old.Urgency(), a.old.Urgency()) })
}

// lowerAll reports whether every thread is back at its own priority.
func (l *lentPriorities) lowerAll(due sys.Priority) (back bool) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	back, self := true, sys.Thread()
	for done := map[int]bool{self: true}; ; { // until no thread has been started meanwhile
		threads := slices.DeleteFunc(sys.Threads(block.PID), func(thread int) bool { return done[thread] })
		if len(threads) == 0 {
			break
		}
		for _, thread := range threads {
			back, done[thread] = l.lower(thread, due) && back, true
		}
	}
	return l.lower(self, due) && back // last, since it may not run again for a while
}

// lower needs no privilege. It leaves a priority that the program has set meanwhile.
func (l *lentPriorities) lower(thread int, due sys.Priority) (back bool) {
	now, err := sys.PriorityOf(thread)
	if err != nil || !slices.ContainsFunc(l.changes, func(c change) bool { return c.raised.Urgency() == now.Urgency() }) {
		return true
	}
	own, newest := now, int32(0)
	for _, c := range l.changes {
		inherited := c.raised.Urgency() == own.Urgency() && sys.StartedAfter(block.PID, thread, int(c.newest))
		if (int(c.thread) == thread || inherited) && c.old.Urgency() < own.Urgency() {
			own, newest = c.old, c.newest
		}
	}
	switch {
	case own == now:
		return true
	case due.Urgency() <= own.Urgency():
		_ = sys.SetPriority(thread, own)
		return true
	case due.Urgency() < now.Urgency():
		due.Flags = own.Flags
		l.remember(change{int32(thread), newest, own, due})
		_ = sys.SetPriority(thread, due)
	}
	return false
}
