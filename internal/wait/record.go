package wait

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - A waiting goroutine has a record, or follows one that has. A record's state
//     word is list << 56 | serial << 40 | Ref, and every change to it is one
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
	Unordered                 // woken by tag
	Parked                    // on a condition
	Signalled
	moving  // between Parked and a line, in the hands of a guard's holder
	Tickets // not waiters, but rights that have been granted
	listCount

	lineCount = 4
)

func (l List) isLine() bool { return l >= firstLine && l < firstLine+lineCount }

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
	serialOne  = 1 << block.RefBits
	serialMask = 1<<listShift - serialOne
)

type cell struct {
	state   atomic.Uint64
	alarm   atomic.Uint64 // sleeper << 40 | peer id, while asleep
	order   atomic.Uint64 // class | place in the line
	since   atomic.Int64
	tag     atomic.Uint64
	rank    atomic.Int64  // priority on a condition; in a line, the count of followers
	arrival atomic.Uint64 // breaks ties of rank
	mark    atomic.Uint64 // the commit that promoted it, or 0
}

// A Record is a waiter's cell, and the state that it had at one moment.
type Record struct {
	cell  *cell
	seen  uint64
	index int
}

func records(b *block.Block) block.Table[cell] { return block.TableOf[cell](b, block.WaiterTable) }

func recordAt(table block.Table[cell], i int) Record {
	return Record{cell: table.At(i), index: i}.now()
}

func (r Record) now() Record {
	r.seen = r.cell.state.Load()
	return r
}

func (r Record) isListed(b *block.Block) bool { return r.List() != 0 && b.Attached(r.Ref()) }

// Ref returns the handle that the record belongs to.
func (r Record) Ref() block.Ref { return block.RefIn(r.seen) }

// List returns the list that the record was on.
func (r Record) List() List { return List(r.seen >> listShift) }

// Index returns the record's place in the table.
func (r Record) Index() int { return r.index }

// Tag returns what the waiter said that it waits for.
func (r Record) Tag() uint64 { return r.cell.tag.Load() }

// Since returns when the wait began, by the waiter's sys.Now.
func (r Record) Since() time.Duration { return time.Duration(r.cell.since.Load()) }

// Order returns the record's place in its line; the lowest is first.
func (r Record) Order() uint64 { return r.cell.order.Load() }

// Goroutines returns how many waiting goroutines the record stands for.
func (r Record) Goroutines() int {
	switch {
	case r.List() == Tickets:
		return 0
	case r.List().isLine() && r.cell.mark.Load() == 0:
		return 1 + int(min(max(r.cell.rank.Load(), 0), 1<<24))
	}
	return 1
}

// Move puts the record on another list that is not a line, unless it has changed.
func (r *Record) Move(to List) bool {
	state := r.seen&(1<<listShift-1) | uint64(to)<<listShift
	if !r.cell.state.CompareAndSwap(r.seen, state) {
		return false
	}
	r.seen = state
	return true
}

// Free frees the record, unless it has changed. One that is moving stays out
// of use until its mover, who may still write to it, has seen that.
func (r Record) Free() bool {
	state := r.seen & serialMask
	if r.List() == moving {
		state |= uint64(moving) << listShift
	}
	return r.cell.state.CompareAndSwap(r.seen, state)
}

// keptForLines ends the cells, from block.Low on, that other records take last. So the
// lines are short to scan, even beside a crowd of callers.
const keptForLines = 64

func (l *Lines) claim(list List) (r Record, err error) {
	self, table, keep := l.slot.Ref, records(l.slot.Block), !list.isLine()
	take := func(i int, c *cell) bool {
		old := Record{c, c.state.Load(), i}
		if keep && i >= block.Low && i < keptForLines || old.List() == moving || old.Ref() == self || old.Ref() != 0 && l.slot.Attached(old.Ref()) {
			return false
		}
		r = Record{c, (old.seen+serialOne)&serialMask | uint64(self), i}
		return c.state.CompareAndSwap(old.seen, r.seen)
	}
	if keep {
		if _, err = table.ClaimNext(l.slot, &l.nextFit, take); err == nil {
			return r, nil
		}
	}
	keep = false
	_, err = table.Claim(l.slot, 0, take)
	return r, err
}

func (l *Lines) newRecord(list List, class Class, tag uint64, rank int64) (Record, error) {
	r, err := l.claim(list)
	if err != nil {
		return Record{}, err
	}
	fault.Point("record.claimed")
	c, arrival := r.cell, l.arrive(r, list)
	order := uint64(class) | arrival
	if class == Urgent {
		order = uint64(Usual) - 1 - arrival
	}
	c.order.Store(order)
	c.since.Store(int64(sys.Now()))
	c.arrival.Store(arrival)
	storeIfChanged(&c.alarm, 0)
	storeIfChanged(&c.tag, tag)
	storeIfChanged(&c.mark, 0)
	if c.rank.Load() != rank {
		c.rank.Store(rank)
	}
	r.Move(list)
	fault.Point("record.listed")
	return r, nil
}

// storeIfChanged saves a locked instruction where a word seldom changes.
func storeIfChanged(word *atomic.Uint64, v uint64) {
	if word.Load() != v {
		word.Store(v)
	}
}

// NewTicket takes a record on the list Tickets.
func (l *Lines) NewTicket(tag uint64) (Record, error) { return l.newRecord(Tickets, Usual, tag, 0) }
