// Package wait is the one mechanism by which mailboxes and locks wait, wake one
// another and recover from deaths. It has lines of waiters, and guards.
package wait

import (
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// shared is this package's part of a block's first page.
type shared struct {
	_      [640]byte
	lines  [lineCount]line
	guards [2]block.Word
	_      block.Word
	census
}

// Lines is one handle's access to the lines and guards of an object.
type Lines struct {
	slot   *block.Attachment
	shared *shared
	guards [2]Guard
	closed atomic.Uint64

	relaxed [listCount]bool
	misses  [listCount]atomic.Uint32 // spins that failed in a row
	nextFit block.NextFit            // for the records that are in no line

	mu     sync.Mutex
	groups map[groupKey]group
}

// NewLines returns the lines of the object that slot is, or will be, attached to.
func NewLines(slot *block.Attachment) *Lines {
	l := &Lines{slot: slot, shared: block.Header[shared](slot.Block), groups: map[groupKey]group{}}
	for i := range l.guards {
		l.guards[i] = Guard{l, &l.shared.guards[i].Uint64, &l.shared.lines[i], GuardLine(i)}
	}
	return l
}

// Close makes every wait, now and later, give fs.ErrClosed. The caller then has the
// bell patrol, if any goroutine may be asleep.
func (l *Lines) Close() { l.closed.Store(1) }

// Closed reports whether Close was called.
func (l *Lines) Closed() bool { return l.closed.Load() != 0 }

// Wake wakes the first waiter of a line. Call it after each change that may let
// that waiter go on. It makes no system call unless the waiter sleeps.
func (l *Lines) Wake(list List) {
	if l.shared.lines[list-firstLine].armed.Load() != 0 { // Armed, spelled out so that this is inlined
		l.wakeFirst(list)
	}
}

func (l *Lines) wakeFirst(list List) {
	if l.line(list).armed.Swap(0) == 0 {
		return
	}
	fault.Point("line.disarmed")
	for {
		if r, ok := l.First(list); !ok || l.Ring(r) {
			return
		}
	}
}

// WakeLines is Wake for every line.
func (l *Lines) WakeLines() {
	for list := firstLine; list < firstLine+lineCount; list++ {
		l.Wake(list)
	}
}

// WakeAll wakes every waiter, to look again.
func (l *Lines) WakeAll() {
	for r := range l.Records {
		l.Ring(r)
	}
}

// WakeTagged wakes the Unordered waiters that have the given tag.
func (l *Lines) WakeTagged(tag uint64) {
	for r := range l.Records {
		if r.List() == Unordered && r.Tag() == tag {
			l.Ring(r)
		}
	}
}

// WakeAt is WakeTagged for one waiter, whose record's Index is known.
func (l *Lines) WakeAt(index int, tag uint64) {
	if table := records(l.slot.Block); index < table.Len() {
		if r := recordAt(table, index); r.List() == Unordered && r.Tag() == tag {
			l.Ring(r)
		}
	}
}

// Ring wakes the record's goroutine if it sleeps. It reports false if it finds
// the process dead.
func (l *Lines) Ring(r Record) (alive bool) {
	if r.cell.alarm.Load() == 0 {
		return true
	}
	alarm := r.cell.alarm.Swap(0)
	fault.Point("record.disarmed")
	alive = alarm == 0 || l.slot.Bell.Ring(alarm%(1<<peer.IDBits), uint32(alarm>>peer.IDBits)) || l.slot.Alive(r.Ref())
	fault.Point("record.rung")
	lastRing.Store(int64(sys.Now()))
	return alive
}
