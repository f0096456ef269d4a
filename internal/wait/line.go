package wait

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - The records on a line's list, by order, are the truth. The line's own words
//     are hints that keep the scan off the fast path.
//   - Nothing is handed to a waiter. The first is woken to try for itself, so a
//     waiter that dies or gives up takes nothing with it.
//   - The first waiter arms the line and then looks again; a waker commits and
//     then looks at the line. So one of them sees the other.
//   - Each later waiter depends on the record and the life of the one before it.
//     So whatever step a waiter dies at, the next one finds out.
//   - If oldest is stale, a newcomer joins the line, finds itself first, and
//     corrects it on leaving. A time from another time namespace looks old, so there
//     newcomers queue sooner than they need to.

// overtaking is how long newcomers may pass a waiter. Passing keeps a busy
// object from costing a context switch for every use.
const overtaking = time.Millisecond

type line struct {
	armed     atomic.Uint64 // the first waiter wants a ring at the next change
	oldest    atomic.Int64  // when the first waiter arrived, or 0
	followers atomic.Int32  // waiters that have no record; wrong after a death, until the line empties
	_         [108]byte
}

func (l *Lines) line(list List) *line { return &l.shared.lines[list-firstLine] }

// MayPass reports whether a newcomer may go ahead of those who wait in a line.
func (l *Lines) MayPass(list List) bool { return l.line(list).mayPass() }

func (l *line) mayPass() bool { return l.oldest.Load() == 0 || l.isYoung() }

func (l *line) isYoung() bool { return (sys.Now() - time.Duration(l.oldest.Load())).Abs() < overtaking }

// IsEmpty is the part of MayPass that needs no clock, and is inlined.
func (l *Lines) IsEmpty(list List) bool { return l.line(list).oldest.Load() == 0 }

// surplus is how much must be left over before HasSurplus says so.
const surplus = 64

// HasSurplus reports whether n places or messages are so many that a newcomer can
// take one without delaying any waiter, and so need not queue. With many processes
// that saves a context switch for every message.
func (l *Lines) HasSurplus(list List, n int64) bool {
	return n > surplus && n > surplus+int64(l.end(inLines))+int64(max(l.line(list).followers.Load(), 0))
}

// Relax lets newcomers pass in a line until its first waiter has been first for
// the time allowed, not until it has waited so long. Waiting is still bounded. It
// suits a guard that is held for moments, where strict order would keep all who
// once had to queue queuing for ever.
func (l *Lines) Relax(list List) { l.relaxed[list] = true }

// waitingSince returns the time from which a line's first waiter counts as waiting.
func (l *Lines) waitingSince(first Record) int64 {
	if l.relaxed[first.List()] {
		return int64(sys.Now())
	}
	return first.cell.since.Load()
}

// Armed reports whether the first waiter of a line is asleep.
func (l *Lines) Armed(list List) bool { return l.line(list).armed.Load() != 0 }

// First returns the first waiter of a line.
func (l *Lines) First(list List) (Record, bool) {
	first, _, _ := l.neighbours(list, 0)
	return first, first.cell != nil
}

// neighbours returns the first waiter of a line, and those just before and just
// after the given place. Any of them may be missing.
func (l *Lines) neighbours(list List, place uint64) (first, before, after Record) {
	var firstAt, beforeAt, afterAt uint64
	l.scan(inLines, func(r Record) bool {
		if r.List() != list {
			return true
		}
		at := r.Order()
		isFirst := first.cell == nil || at < firstAt
		isBefore := at < place && (before.cell == nil || at > beforeAt)
		isAfter := at > place && (after.cell == nil || at < afterAt)
		if !isFirst && !isBefore && !isAfter || r.now().Ref() != r.Ref() || !l.slot.Attached(r.Ref()) {
			return true
		}
		if isFirst {
			first, firstAt = r, at
		}
		if isBefore {
			before, beforeAt = r, at
		}
		if isAfter {
			after, afterAt = r, at
		}
		return true
	})
	return first, before, after
}

// left brings a line up to date after the waiter at the given place has gone.
func (l *Lines) left(list List, place uint64, ring bool) {
	followers := l.line(list).followers.Load()
	first, _, after := l.neighbours(list, place)
	if first.cell == nil {
		if l.line(list).oldest.Store(0); followers != 0 {
			l.line(list).followers.CompareAndSwap(followers, 0)
		}
		return
	}
	l.line(list).oldest.Store(l.waitingSince(first))
	fault.Point("line.aged")
	l.line(list).armed.Store(1)
	fault.Point("line.rearmed")
	if ring && after.cell != nil {
		l.Ring(after) // it has a new waiter before it, or none
	}
	if ring {
		l.Wake(list)
	}
}
