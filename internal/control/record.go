package control

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - Each waiting goroutine has a record. Its state word is
//     list << 56 | serial << 40 | Ref, and every change to it is one
//     compare-and-swap. The serial tells one use of a record from the next.
//   - A record is taken, then filled, then put on a list. A death at any point
//     leaves a record whose Ref goes stale, and such a record is free.
//   - There are no links between records, so there is nothing to repair, and a
//     waiter leaves without anyone's help. The price is a scan of the table.

// A List says what a record is waiting for.
type List uint8

// The lists. The first four are lines, served in order. The numbers are stored.
const (
	firstLine List = iota + 1 // for guard 0
	_                         // for guard 1
	Takers                    // receivers, and those who wait on a sync object
	Givers                    // senders
	Aside                     // in no order, and woken by tag
	Parked                    // on a condition
	Signalled
	moving // between Parked and a line, in the hands of a guard's holder
	tickets
	listCount

	lineCount = 4
)

// A Class puts some waiters in a line ahead of all in later classes.
type Class uint64

// The classes.
const (
	Next   Class = iota << 62
	Urgent       // the latest goes first
	Usual
)

const (
	listShift  = 56
	serialOne  = 1 << RefBits
	serialMask = 1<<listShift - serialOne
)

type record struct {
	state   atomic.Uint64
	alarm   atomic.Uint64 // sleeper << 40 | peer id, while asleep
	order   atomic.Uint64 // class | place in the line
	since   atomic.Int64
	tag     atomic.Uint64
	rank    atomic.Int64  // priority on a condition
	arrival atomic.Uint64 // breaks ties of rank
	mark    atomic.Uint64
}

// An Entry is a record as it was at one moment.
type Entry struct {
	*record
	seen uint64
}

// Ref returns the handle that the record belongs to.
func (e Entry) Ref() Ref { return RefIn(e.seen) }

// List returns the list that the record was on.
func (e Entry) List() List { return List(e.seen >> listShift) }

// Tag returns what the waiter said that it waits for.
func (e Entry) Tag() uint64 { return e.tag.Load() }

// Since returns when the wait began, by sys.Now.
func (e Entry) Since() time.Duration { return time.Duration(e.since.Load()) }

// Order returns the record's place in its line; the lowest is first.
func (e Entry) Order() uint64 { return e.order.Load() }

// Waits reports whether the record stands for a waiting goroutine.
func (e Entry) Waits() bool { return e.List() != tickets }

// Mark returns the number given to Promote, or 0.
func (e Entry) Mark() uint64 { return e.mark.Load() }

func (e Entry) current() bool { return e.state.Load() == e.seen }

// Move puts the record on another list, unless it has changed.
func (e *Entry) Move(to List) bool {
	state := e.seen&(1<<listShift-1) | uint64(to)<<listShift
	if !e.state.CompareAndSwap(e.seen, state) {
		return false
	}
	e.seen = state
	return true
}

// Free frees the record, unless it has changed. One that is moving stays out
// of use until its mover, who may still write to it, has seen that.
func (e Entry) Free() bool {
	state := e.seen & serialMask
	if e.List() == moving {
		state |= uint64(moving) << listShift
	}
	return e.state.CompareAndSwap(e.seen, state)
}

func (b *Block) records() Table[record] { return TableOf[record](b, recordTable) }

// Entries yields each record that is on a list and is not stale.
func (b *Block) Entries(yield func(Entry) bool) {
	for i := range b.records().Len() {
		r := b.records().At(i)
		if e := (Entry{r, r.state.Load()}); e.List() != 0 && b.Attached(e.Ref()) && !yield(e) {
			return
		}
	}
}

func (h *Handle) newRecord(list List, class Class, tag uint64, rank int64) (Entry, error) {
	var e Entry
	_, err := h.records().Claim(h, 0, func(_ int, r *record) bool {
		old := Entry{r, r.state.Load()}
		if old.List() == moving || old.Ref() == h.Ref || h.Attached(old.Ref()) {
			return false
		}
		e = Entry{r, (old.seen+serialOne)&serialMask | uint64(h.Ref)}
		return r.state.CompareAndSwap(old.seen, e.seen)
	})
	if err != nil {
		return Entry{}, err
	}
	fault.Point("record.claimed")
	arrival := h.arrive()
	e.alarm.Store(0)
	if e.order.Store(uint64(class) | arrival); class == Urgent {
		e.order.Store(uint64(Usual) - 1 - arrival)
	}
	e.since.Store(int64(sys.Now()))
	e.tag.Store(tag)
	e.rank.Store(rank)
	e.arrival.Store(arrival)
	e.mark.Store(0)
	e.Move(list)
	fault.Point("record.listed")
	return e, nil
}

func (b *Block) arrive() uint64 { return b.header.arrivals.Add(1) % uint64(Urgent) }

// Ring wakes the record's goroutine if it sleeps. It reports false if it finds
// the process dead.
func (h *Handle) Ring(e Entry) (alive bool) {
	if e.alarm.Load() == 0 {
		return true
	}
	alarm := e.alarm.Swap(0)
	fault.Point("record.disarmed")
	alive = alarm == 0 || h.Bell.Ring(alarm&lowBits, uint32(alarm>>peer.IDBits)) || h.Alive(e.Ref())
	fault.Point("record.rung")
	lastRing.Store(int64(sys.Now()))
	return alive
}

// WakeAll wakes every waiter, to look again.
func (h *Handle) WakeAll() {
	for e := range h.Entries {
		h.Ring(e)
	}
}

// WakeAside wakes those who wait aside with the given tag.
func (h *Handle) WakeAside(tag uint64) {
	for e := range h.Entries {
		if e.List() == Aside && e.Tag() == tag {
			h.Ring(e)
		}
	}
}

// Awaited reports whether a live process waits on the object.
func (h *Handle) Awaited() bool {
	for e := range h.Entries {
		if e.Waits() && h.Alive(e.Ref()) {
			return true
		}
	}
	return false
}
