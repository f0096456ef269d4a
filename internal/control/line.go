package control

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - The records on a line's list, by order, are the truth. The line's own two
//     words are hints that keep the scan off the fast path.
//   - Nothing is handed to a waiter. The first is woken to try for itself, so a
//     waiter that dies or gives up takes nothing with it.
//   - The first waiter arms the line and then looks again; a waker commits and
//     then looks at the line. So one of them sees the other.
//   - Each later waiter depends on the record and the life of the one before it.
//     So whatever step a waiter dies at, the next one finds out.
//   - If oldest is stale, a newcomer joins the line, finds itself first, and
//     corrects it on leaving.

// overtaking is how long newcomers may pass a waiter. Passing keeps a busy
// object from costing a context switch for every use.
const overtaking = time.Millisecond

type line struct {
	armed  atomic.Uint64 // the first waiter wants a ring at the next change
	oldest atomic.Int64  // when the first waiter arrived, or 0
	_      [112]byte
}

func (l List) ordered() bool { return l >= firstLine && l < firstLine+lineCount }

func (b *Block) line(l List) *line { return &b.header.lines[l-firstLine] }

// Open reports whether a newcomer may go ahead of those who wait in a line.
func (b *Block) Open(l List) bool {
	oldest := b.line(l).oldest.Load()
	return oldest == 0 || young(oldest)
}

func young(since int64) bool { return (sys.Now() - time.Duration(since)).Abs() < overtaking }

// plenty is how much must be left over before Plenty says so.
const plenty = 64

// Plenty reports whether n places or messages are far more than all waiters could
// want. A newcomer that takes one then takes no waiter's, and need not queue. With
// many processes that saves a context switch for every message.
func (b *Block) Plenty(n int64) bool { return n > int64(b.records().Len())+plenty }

// Relax lets newcomers pass in a line until its first waiter has been first for
// the time allowed, not until it has waited so long. Waiting is still bounded. It
// suits a guard that is held for moments, where strict order would keep all who
// once had to queue queuing for ever.
func (h *Handle) Relax(l List) { h.relaxed[l] = true }

// clockFor returns the time from which a line's first waiter counts as waiting.
func (h *Handle) clockFor(first Entry) int64 {
	if h.relaxed[first.List()] {
		return int64(sys.Now())
	}
	return first.since.Load()
}

// Armed reports whether the first waiter of a line is asleep.
func (b *Block) Armed(l List) bool { return b.line(l).armed.Load() != 0 }

// Wake wakes the first waiter of a line. Call it after each change that may let
// that waiter go on. It makes no system call unless the waiter sleeps.
func (h *Handle) Wake(l List) {
	if h.header.lines[l-firstLine].armed.Load() != 0 { // Armed, spelled out so that this is inlined
		h.wakeFirst(l)
	}
}

func (h *Handle) wakeFirst(l List) {
	if h.line(l).armed.Swap(0) == 0 {
		return
	}
	fault.Point("line.disarmed")
	for {
		if e, ok := h.First(l); !ok || h.Ring(e) {
			return
		}
	}
}

// First returns the first waiter of a line.
func (b *Block) First(l List) (Entry, bool) {
	first, _, _ := b.survey(l, 0)
	return first, first.record != nil
}

// survey returns the first waiter of a line, and those just before and just
// after the given place. Any of them may be missing.
func (b *Block) survey(l List, place uint64) (first, before, after Entry) {
	var firstAt, beforeAt, afterAt uint64
	for i := range b.records().Len() {
		r := b.records().At(i)
		e := Entry{r, r.state.Load()}
		if e.List() != l {
			continue
		}
		at := e.Order()
		isFirst := first.record == nil || at < firstAt
		isBefore := at < place && (before.record == nil || at > beforeAt)
		isAfter := at > place && (after.record == nil || at < afterAt)
		if !isFirst && !isBefore && !isAfter || !e.current() || !b.Attached(e.Ref()) {
			continue
		}
		if isFirst {
			first, firstAt = e, at
		}
		if isBefore {
			before, beforeAt = e, at
		}
		if isAfter {
			after, afterAt = e, at
		}
	}
	return first, before, after
}

// left brings a line up to date after the waiter at the given place has gone.
func (h *Handle) left(l List, place uint64, ring bool) {
	first, _, after := h.survey(l, place)
	if first.record == nil {
		h.line(l).oldest.Store(0)
		return
	}
	h.line(l).oldest.Store(h.clockFor(first))
	fault.Point("line.aged")
	h.line(l).armed.Store(1)
	fault.Point("line.rearmed")
	if ring && after.record != nil {
		h.Ring(after) // it has a new waiter before it, or none
	}
	if ring {
		h.Wake(l)
	}
}
