package control

import (
	"cmp"
	"slices"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants, for the records that wait on a monitor's conditions:
//   - Only the holder of the guard moves another's record.
//   - A signal moves a record into the guard's line before the signaller's
//     commit, marked with that commit's number. If the signaller dies first, the
//     next holder parks the record again. A waiter trusts a signal only once it
//     holds the guard itself.

// NextParked returns the live waiter on a condition that is due a signal: the
// lowest in rank, and among equals the earliest.
func (h *Handle) NextParked(tag uint64) (Entry, bool) {
	for {
		var best Entry
		for e := range h.Entries {
			if e.List() == Parked && e.Tag() == tag && (best.record == nil || byRank(e, best) < 0) {
				best = e
			}
		}
		if best.record == nil || h.Alive(best.Ref()) {
			return best, best.record != nil
		}
	}
}

// AllParked returns the waiters on a condition, in the order they are due.
func (h *Handle) AllParked(tag uint64) []Entry {
	var all []Entry
	for e := range h.Entries {
		if e.List() == Parked && e.Tag() == tag {
			all = append(all, e)
		}
	}
	slices.SortFunc(all, byRank)
	return all
}

func byRank(a, b Entry) int {
	return cmp.Or(cmp.Compare(a.rank.Load(), b.rank.Load()), cmp.Compare(a.arrival.Load(), b.arrival.Load()))
}

// Promote moves a parked record to the back of its class in the guard's line.
// It reports false if the waiter has left.
func (g Guard) Promote(e Entry, class Class, commit uint64) bool {
	if !e.Move(moving) {
		return false
	}
	fault.Point("condition.moving")
	e.order.Store(uint64(class) | g.h.arrive())
	e.since.Store(int64(sys.Now()))
	e.mark.Store(commit)
	if !e.Move(g.list) {
		e.state.Store(e.seen & serialMask)
		return false
	}
	fault.Point("condition.promoted")
	g.h.Ring(e)
	return true
}

// Demote parks again each record that was promoted for a later commit than the
// given one.
func (g Guard) Demote(committed uint64) {
	records := g.h.records()
	for i := range records.Len() {
		r := records.At(i)
		e := Entry{r, r.state.Load()}
		if e.List() == moving || e.List() == g.list && e.Mark() > committed {
			// Failing that, the waiter has left, and a moving record is ours to free.
			if (e.Ref() == 0 || !e.Move(Parked)) && e.List() == moving {
				r.state.Store(e.seen & serialMask)
			}
			fault.Point("condition.demoted")
		}
	}
}

// Outranked reports whether a waiter of an earlier class must go before w.
func (w *Waiter) Outranked() bool {
	first, ok := w.h.First(w.list)
	if !ok || first.Order() >= uint64(Usual) {
		return false
	}
	return first.record != w.entry.record
}
