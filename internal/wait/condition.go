package wait

import (
	"cmp"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// These are the moves of a record between a condition and a line. Package sync says
// when each is made.
//
// Invariants:
//   - Only the holder of the guard moves another's record into its line, or back.
//   - A record on its way is on the list moving. If its mover dies there, Demote
//     by the next holder finishes with it.

// Park takes a record on the condition given by Tag. The waiter has no turn
// until another moves it to its line.
func (w *Waiter) Park(rank int) (err error) {
	w.record, err = w.lines.newRecord(Parked, Usual, w.Tag, int64(rank))
	w.parked = err == nil
	return err
}

// Unpark leaves the condition, and reports false if a signal came first.
func (w *Waiter) Unpark() bool {
	if r := w.Record(); r.List() != Parked && r.List() != moving || !r.Free() {
		return false
	}
	fault.Point("record.unparked")
	w.forget()
	return true
}

// ByRank orders parked records: the lowest in rank first, and among equals the earliest.
func ByRank(a, b Record) int {
	return cmp.Or(cmp.Compare(a.cell.rank.Load(), b.cell.rank.Load()), cmp.Compare(a.cell.arrival.Load(), b.cell.arrival.Load()))
}

// Promote moves a parked record to the back of its class in the guard's line, marked
// with the number of a commit. It reports false if the waiter has left.
func (g *Guard) Promote(r Record, class Class, commit uint64) bool {
	if !r.Move(moving) {
		return false
	}
	fault.Point("condition.moving")
	r.cell.order.Store(uint64(class) | g.lines.arrive(r, g.list))
	r.cell.since.Store(int64(sys.Now()))
	r.cell.mark.Store(commit)
	if !r.Move(g.list) {
		r.cell.state.Store(r.seen & serialMask)
		return false
	}
	fault.Point("condition.promoted")
	g.lines.Ring(r)
	return true
}

// Demote parks again each record that was promoted for a later commit than the
// given one.
func (g *Guard) Demote(committed uint64) {
	g.lines.scan(everyRecord, func(r Record) bool {
		if r.List() == moving || r.List() == g.list && r.cell.mark.Load() > committed {
			// Failing that, the waiter has left, and a moving record is ours to free.
			if (r.Ref() == 0 || !r.Move(Parked)) && r.List() == moving {
				r.cell.state.Store(r.seen & serialMask)
			}
			fault.Point("condition.demoted")
		}
		return true
	})
}
