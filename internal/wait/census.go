package wait

import (
	"iter"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
)

// The table of records never shrinks, so scans stop at a bound that does.
//
// Invariants:
//   - A record is claimed, takes a number from arrivals, raises the bounds past its
//     index, and only then goes on a list. A record that changes lists does the same.
//   - A bound is lowered by a compare-and-swap against its value before a scan, and
//     every raise changes that value. So it never falls below a record in use.
//   - The first release raises no bound. So the bounds are trusted only while covered
//     equals arrivals. Otherwise, as after a death between the two, the next scan
//     reads the whole table and makes them true again.

type census struct {
	arrivals atomic.Uint64
	covered  atomic.Uint64    // the bounds allow for every arrival up to this one
	bounds   [2]atomic.Uint64 // by scope: raises << 17 | the index after the last in use
}

// A scope is the records that a scan is about.
type scope int

const (
	everyRecord scope = iota
	inLines
)

const oneRaise = 1 << (block.IndexBits + 1)

// includes counts a record that is on its way to a list as being in every scope.
func (s scope) includes(r Record) bool {
	return r.List() == moving || r.Ref() != 0 && (s == everyRecord || r.List() == 0 || r.List().isLine())
}

// arrive returns the next arrival's number. It covers r, unless that is the zero Record.
func (l *Lines) arrive(r Record, list List) uint64 {
	n := l.shared.arrivals.Add(1)
	if r.cell != nil {
		l.raise(everyRecord, r.index+1)
	}
	if r.cell != nil && list.isLine() {
		l.raise(inLines, r.index+1)
	}
	l.shared.covered.CompareAndSwap(n-1, n)
	return n % uint64(Urgent)
}

func (l *Lines) raise(s scope, end int) {
	for bound := &l.shared.bounds[s]; ; {
		old := bound.Load()
		if bound.CompareAndSwap(old, old&^(oneRaise-1)+oneRaise|max(old%oneRaise, uint64(end))) {
			return
		}
	}
}

// bound returns a scope's bound, once it can be trusted.
func (l *Lines) bound(s scope) uint64 {
	if covered, arrivals := l.shared.covered.Load(), l.shared.arrivals.Load(); covered != arrivals {
		var ends [2]int
		table := records(l.slot.Block)
		for i := range table.Len() {
			for s := range scope(len(ends)) {
				if s.includes(recordAt(table, i)) {
					ends[s] = i + 1
				}
			}
		}
		l.raise(everyRecord, ends[everyRecord])
		l.raise(inLines, ends[inLines])
		l.shared.covered.CompareAndSwap(covered, arrivals)
	}
	return l.shared.bounds[s].Load()
}

func (l *Lines) end(s scope) int { return int(l.bound(s) % oneRaise) }

// scan shows visit each record in the scope, stale or not, until it returns false.
func (l *Lines) scan(s scope, visit func(Record) bool) {
	bound, table := l.bound(s), records(l.slot.Block)
	end, used := min(int(bound%oneRaise), table.Len()), 0
	for i := range end {
		r := recordAt(table, i)
		if !s.includes(r) {
			continue
		}
		if !visit(r) {
			return
		}
		if i < block.Low || r.List() == moving || l.slot.Attached(r.Ref()) {
			used = i + 1
		}
	}
	if end > max(used, block.Low) { // a few spare cells cost less than a store that others see
		l.shared.bounds[s].CompareAndSwap(bound, bound&^(oneRaise-1)|uint64(used))
	}
}

// Records yields each record that is on a list and is not stale.
func (l *Lines) Records(yield func(Record) bool) {
	l.scan(everyRecord, func(r Record) bool { return !r.isListed(l.slot.Block) || yield(r) })
}

// Records is the method of that name for one who only looks, and must write nothing.
func Records(b *block.Block) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		table := records(b)
		for i := range table.Len() {
			if r := recordAt(table, i); r.isListed(b) && !yield(r) {
				return
			}
		}
	}
}
